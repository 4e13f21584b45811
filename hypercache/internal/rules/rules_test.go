package rules

import (
	"testing"
	"time"

	"github.com/configshield/configshield/internal/envelope"
)

const (
	second = int64(time.Second / time.Microsecond)
	now    = 1_000_000 * second
	// The outcomes of Compare.
	orders = "- - - - - Behind Same Ahead Conflicting"
)

// compareWith makes the two records that the cells of a row describe.
func compareWith(heldState envelope.State, local bool) func([]uint8) Holding {
	return func(in []uint8) Holding {
		held := &Record{State: heldState, Local: local, Hash: 1, Written: now, Head: envelope.Head{Revision: 10}}
		found := &Record{
			State: []envelope.State{envelope.Document, envelope.Document, envelope.Document, envelope.Document, envelope.Missing, envelope.Removed}[in[0]],
			Hash:  2, Head: envelope.Head{Revision: 9 + uint64(in[1])}, Written: now + []int64{-3600, -1, 1}[in[2]]*second,
		}
		switch in[0] {
		case 0:
			found.Hash = held.Hash
		case 2:
			found.Doubted = now
		case 3:
			found.Published = true
		}
		return Compare(found, held)
	}
}

var compareColumns = []string{"equal other doubted publish missing removed", "lower same higher", "longBefore before after"}

func TestCompareWithADocument(t *testing.T) {
	checkTable(t, `
		found                  revision  written  holding
		*                      lower     *        Behind
		*                      same      *        Same
		missing                higher    *        Conflicting
		equal,publish          higher    *        Ahead
		other,doubted,removed  higher    after    Ahead
		other,doubted,removed  higher    !after   Conflicting
	`, orders, compareColumns, compareWith(envelope.Document, false))
}

func TestCompareWithATombstone(t *testing.T) {
	checkTable(t, `
		found                revision  written  holding
		*                    lower     *        Behind
		*                    same      *        Same
		missing              higher    *        Conflicting
		removed,publish      higher    *        Ahead
		equal,other,doubted  higher    after    Ahead
		equal,other,doubted  higher    !after   Conflicting
	`, orders, compareColumns, compareWith(envelope.Removed, false))
}

func TestCompareWithMissing(t *testing.T) {
	checkTable(t, `
		found            revision  written      holding
		missing          lower     *            Behind
		missing          same      *            Same
		missing          higher    *            Ahead
		removed,doubted  *         *            Ahead
		publish          *         !longBefore  Ahead
		publish          *         longBefore   Conflicting
		equal,other      *         after        Ahead
		equal,other      *         !after       Conflicting
	`, orders, compareColumns, compareWith(envelope.Missing, false))
}

func TestCompareWithALocalDocument(t *testing.T) {
	checkTable(t, `
		found                  revision  written     holding
		!missing               *         after       Ahead
		!missing               lower     !after      Behind
		missing                lower     *           Behind
		missing                !lower    *           Conflicting
		equal                  !lower    !after      Ahead
		publish                !lower    before      Ahead
		publish                !lower    longBefore  Conflicting
		other,doubted,removed  !lower    !after      Conflicting
	`, "- - - - - Behind - Ahead Conflicting", compareColumns, compareWith(envelope.Document, true))
}

func TestAnythingIsAheadOfNoCopy(t *testing.T) {
	for state := range envelope.Cleared + 1 {
		if got := Compare(&Record{State: state}, nil); got != Ahead {
			t.Errorf("%s: %d", state, got)
		}
	}
}

var policy = Policy{TTL: 16 * time.Hour, MissTTL: time.Hour, Revalidate: time.Minute, HasSource: true}

func TestClassify(t *testing.T) {
	checkTable(t, `
		state            published  source  age     copy
		missing          *          yes     young   Missing
		missing          *          yes     !young  NoCopy
		missing          no         no      young   Missing
		missing          no         no      !young  NoCopy
		missing          yes        no      *       Missing
		document         no         *       !old    Fetched
		document         no         *       old     Expired
		document         yes        yes     !old    Published
		document         yes        yes     old     Expired
		document         yes        no      *       Published
		removed          *          *       !old    Removed
		cleared          *          *       !old    Cleared
		removed          yes        no      old     Removed
		cleared          yes        no      old     Cleared
		removed,cleared  no         *       old     NoCopy
		removed,cleared  yes        yes     old     NoCopy
	`, copies, []string{states, noYes, noYes, "young pastMissTTL old"}, func(in []uint8) Copy {
		p := policy
		p.HasSource = in[2] == 1
		r := &Record{State: envelope.State(in[0]), Published: in[1] == 1}
		r.Checked = now - []int64{0, 3600, 16 * 3600}[in[3]]*second
		return p.Classify(r, now)
	})
}

func TestAssess(t *testing.T) {
	checkTable(t, `
		held             age          missed  version      redis         freshness
		none,cleared     *            *       *            *             Unusable
		!none,cleared    expired      *       *            *             Unusable
		publish          !expired     *       *            *             Standing
		fetched,missing  !expired     *       RolledBack   *             RolledBack
		fetched,missing  !expired     yes     !RolledBack  *             Unverified
		fetched,missing  future       no      !RolledBack  *             Unverified
		fetched          new,due,old  no      !RolledBack  doubts        Unverified
		missing          new,due,old  no      !RolledBack  Conflicting   Unverified
		fetched          old          no      !RolledBack  !doubts       Old
		missing          old          no      !RolledBack  !Conflicting  Old
		fetched          new,due      no      Outdated     !doubts       Outdated
		missing          new,due      no      Outdated     !Conflicting  Outdated
		fetched          due          no      Fresh        !doubts       Expiring
		missing          due          no      Fresh        !Conflicting  Expiring
		fetched          new          no      Fresh        !doubts       Fresh
		missing          new          no      Fresh        !Conflicting  Fresh
	`, "Standing Fresh - Expiring Outdated Old Unverified - RolledBack Unusable",
		[]string{"none cleared publish fetched missing", "future new due old expired", noYes, "Fresh Outdated RolledBack", holdings},
		func(in []uint8) Freshness {
			r := []*Record{nil, {State: envelope.Cleared}, {Published: true}, {}, {State: envelope.Missing}}[in[0]]
			c := Circumstances{Now: now, Version: []Freshness{Fresh, Outdated, RolledBack}[in[3]], Redis: Holding(in[4])}
			if r != nil {
				r.Checked = now - []int64{-120 * second, 0, 60*second - 1, 60 * second, 16 * 3600 * second}[in[1]]
				r.Written, c.VerifiedSince = r.Checked, r.Checked+int64(in[2])
			}
			return policy.Assess("key", r, c)
		})
}

func TestAssessOfAnImmutableKey(t *testing.T) {
	immutable := policy
	immutable.Immutable = true
	checkTable(t, `
		held     age      missed  version      redis         freshness
		*        *        *       RolledBack   *             RolledBack
		*        *        *       !RolledBack  Conflicting   Unverified
		fetched  *        *       Outdated     !Conflicting  Outdated
		fetched  old      *       Fresh        !Conflicting  Fresh
		fetched  halfway  *       Fresh        !Conflicting  Expiring
		missing  *        yes     !RolledBack  !Conflicting  Unverified
		missing  *        no      !RolledBack  !Conflicting  Old
	`, "- Fresh - Expiring Outdated Old Unverified - RolledBack",
		[]string{"fetched missing", "old halfway", noYes, "Fresh Outdated RolledBack", holdings},
		func(in []uint8) Freshness {
			r := []*Record{{}, {State: envelope.Missing}}[in[0]]
			r.Checked = now - []int64{60 * second, immutable.Lifetime(r).Microseconds() / 2}[in[1]]
			c := Circumstances{Now: now, VerifiedSince: r.Checked + int64(in[2]), Version: []Freshness{Fresh, Outdated, RolledBack}[in[3]], Redis: Holding(in[4])}
			return immutable.Assess("key", r, c)
		})
}

func TestPublishStandsForFiveMinutesOrWithNoSourceForEver(t *testing.T) {
	r := &Record{Published: true, Written: now, Head: envelope.Head{Checked: now}}
	at := func(p Policy, seconds int64) Freshness {
		return p.Assess("key", r, Circumstances{Now: now + seconds*second})
	}
	if before, after, alone := at(policy, 299), at(policy, 300), at(Policy{}, 1e9); before != Standing || after != Old || alone != Standing {
		t.Errorf("got %d, %d and %d", before, after, alone)
	}
}

func TestServe(t *testing.T) {
	checkTable(t, `
		held  freshness                            grants  serving
		*     Standing,Fresh                       *       ServeAsIs
		*     Unusable,OtherSource                 *       Load
		doc   Expiring,Outdated                    *       ServeAndRevalidate
		doc   Unchecked,Old,Unverified,RolledBack  no      ServeAndRevalidate
		doc   Unchecked,Old,Unverified,RolledBack  yes     LoadBriefly
		!doc  !Standing,Fresh,Unusable,OtherSource no      Load
		!doc  !Standing,Fresh,Unusable,OtherSource yes     LoadBriefly
	`, "ServeAsIs ServeAndRevalidate Load LoadBriefly", []string{copies, freshnesses, noYes}, func(in []uint8) Serving {
		return Serve(Policy{GrantsAccess: in[2] == 1}, Copy(in[0]), Freshness(in[1]))
	})
}

func TestFetch(t *testing.T) {
	checkTable(t, `
		trigger                             freshness                        overrules  overtaken  confirming  fetching
		*                                   Standing                         no         *          *           SkipPublishStands
		*                                   Standing                         yes        *          *           FetchOnRequest
		*                                   !Standing                        *          *          yes         FetchOnRequest
		Read,Revalidation                   due                              *          *          no          FetchDue
		Read,Revalidation                   Fresh,Unchecked                  *          *          no          SkipNotDue
		CatchUp                             Unverified,OtherSource,RolledBack  *        *          no          FetchDue
		CatchUp                             !Standing,Unverified,OtherSource,RolledBack  *  *          no          SkipNotDue
		Warm,Notice                         Fresh,Unchecked                  *          yes        no          SkipJustFetched
		Warm,Notice                         Fresh,Unchecked                  *          no         no          FetchOnRequest
		Warm,Notice                         due                              *          *          no          FetchOnRequest
		CrossCheck,Repair,Refresh,Retry,Publish  !Standing                   *          *          no          FetchOnRequest
	`, "SkipPublishStands SkipNotDue SkipJustFetched FetchDue FetchOnRequest", []string{triggers, freshnesses, noYes, noYes, noYes}, func(in []uint8) Fetching {
		return Fetch(Attempt{Trigger(in[0]), in[2] == 1, in[3] == 1, in[4] == 1}, Freshness(in[1]))
	})
}

func TestWeigh(t *testing.T) {
	checkTable(t, `
		answer     believe  doubted   weight
		Found      *        *         Found
		NotFound   *        *         NotFound
		NoAnswer   *        *         NoAnswer
		MaybeGone  yes      *         NotFound
		MaybeGone  no       forADay   NotFound
		MaybeGone  no       !forADay  MaybeGone
	`, answers, []string{answers, noYes, "never briefly forADay"}, func(in []uint8) Answer {
		return Weigh(Answer(in[0]), in[1] == 1, []int64{0, now - 86399*second, now - 86400*second}[in[2]], now)
	})
}

func TestConclude(t *testing.T) {
	checkTable(t, `
		answer     trigger     earlier            local  trusted  conclusion
		Found      *           *                  *      *        WriteDocument
		NoAnswer   Retry       *                  yes    yes      ShareLocal
		NoAnswer   Retry       *                  yes    no       WriteNothing
		NoAnswer   Retry       *                  no     *        WriteNothing
		NoAnswer   !Retry      *                  *      *        WriteNothing
		MaybeGone  *           doc                *      yes      WriteDoubted
		MaybeGone  *           doc                *      no       DoubtLocally
		MaybeGone  *           tombstone,Expired  *      *        WriteTombstone
		MaybeGone  *           NoCopy,Missing     *      *        WriteMissing
		NotFound   *           !NoCopy,Missing    *      *        WriteTombstone
		NotFound   announced   NoCopy,Missing     *      *        WriteTombstone
		NotFound   !announced  NoCopy,Missing     *      *        WriteMissing
	`, "WriteNothing WriteDocument WriteMissing WriteTombstone WriteDoubted DoubtLocally ShareLocal",
		[]string{answers, triggers, copies, noYes, noYes}, func(in []uint8) Conclusion {
			return Conclude(Answer(in[0]), Trigger(in[1]), Earlier{Copy(in[2]), in[3] == 1, in[4] == 1})
		})
}

func TestDiffer(t *testing.T) {
	checkTable(t, `
		trigger     next     earlier                           elsewhere  difference
		*           *        *                                 other      Changed
		*           *        other                             !other     Changed
		*           v1       missing,removed                   !other     Changed
		*           removed  v1,restamped,aged,quiet,undoable  !other     Changed
		announced   v1       none,cleared                      !other     Changed
		!announced  v1       none,cleared                      !other     Unknown
		*           removed  none,cleared                      !other     Unknown
		announced   removed  missing                           !other     Unknown
		!announced  removed  missing                           !other     Restamped
		*           v1       restamped,aged                    !other     Restamped
		*           v1       v1                                !other     Identical
		*           removed  removed                           !other     Identical
		announced   v1       quiet,undoable                    !other     Restamped
		!announced  v1       quiet,undoable                    !other     Identical
	`, "Identical Restamped Unknown - Changed", []string{triggers, "v1 removed", "none cleared missing removed v1 restamped aged other quiet undoable", "none cleared other"}, func(in []uint8) Difference {
		next := []*Record{{Hash: 1}, {State: envelope.Removed}}[in[1]]
		earlier := []*Record{
			nil, {State: envelope.Cleared}, {State: envelope.Missing}, {State: envelope.Removed},
			{Hash: 1}, {Hash: 1, Validator: "other"}, {Hash: 1, Written: -3600 * second}, {Hash: 2}, {Hash: 1}, {Hash: 1},
		}[in[2]]
		if earlier != nil {
			earlier.Announced, earlier.Final = in[2] != 8, in[2] != 9
		}
		return policy.Differ(Trigger(in[0]), next, earlier, []*Record{nil, {State: envelope.Cleared}, {Hash: 2}}[in[3]])
	})
}

func TestDocumentThatBecomesPrivateIsPurgedByWriterAndReaders(t *testing.T) {
	open, private := &Record{Hash: 1, Written: now}, &Record{Hash: 1, Written: now, Private: true}
	if closing, opening := policy.Differ(Revalidation, private, open), policy.Differ(Revalidation, open, private); closing != MadePrivate || opening != Restamped {
		t.Errorf("got %d and %d", closing, opening)
	}
	if closing, opening := PurgeOnAdopt(private, open, now), PurgeOnAdopt(open, private, now); !closing.Needed() || opening.Needed() {
		t.Errorf("got %d and %d", closing, opening)
	}
}

func TestForeignCopyIsNeverFresh(t *testing.T) {
	r := &Record{Written: now, Head: envelope.Head{Checked: now}}
	if got := policy.Assess("key", r, Circumstances{Now: now, Version: Fresh, Foreign: true}); got != OtherSource {
		t.Errorf("got %d", got)
	}
}

func TestStore(t *testing.T) {
	checkTable(t, `
		trigger                next      difference           redis                s3        storing
		announced              !Missing  *                    unwritable           *         StoreLocally
		announced              Missing   *                    unwritable           *         MissInMemory
		!announced             *         Identical,Restamped  unwritable           *         Confirm
		!announced             !Missing  Unknown,news         unwritable           *         StoreLocally
		!announced             Missing   Unknown,news         unwritable           *         MissInMemory
		rewrites               !Missing  *                    !unwritable          *         StoreEverywhere
		!rewrites              !Missing  !Identical           !unwritable          *         StoreEverywhere
		!rewrites              !Missing  Identical            doubts               *         StoreEverywhere
		!rewrites,Notice       !Missing  Identical            Foreign              *         StoreEverywhere
		Notice                 *         Identical            Foreign              *         Confirm
		!rewrites              !Missing  Identical            !differs,unwritable  differs   StoreEverywhere
		!rewrites              !Missing  Identical            !differs,unwritable  !differs  Confirm
		!rewrites              Missing   Identical            !differs,unwritable  *         Confirm
		rewrites               Missing   *                    NoTier               *         MissInMemory
		!rewrites              Missing   !Identical           NoTier               *         MissInMemory
		rewrites               Missing   *                    !NoTier,unwritable   Failed    MissInMemory
		!rewrites              Missing   !Identical           !NoTier,unwritable   Failed    MissInMemory
		!rewrites              Missing   Identical            doubts               Failed    MissInMemory
		!rewrites,Notice       Missing   Identical            Foreign              Failed    MissInMemory
		Refresh,Retry,Publish  Missing   *                    !NoTier,unwritable   !Failed   MissInRedis
		Repair                 Missing   *                    !NoTier,unwritable   !Failed   MissIfAffordable
		Notice                 Missing   !Identical           !NoTier,unwritable   !Failed   MissInRedis
		Notice                 Missing   Identical            doubts               !Failed   MissInRedis
		!announced,Repair      Missing   !Identical           !NoTier,unwritable   !Failed   MissIfAffordable
		!announced,Repair      Missing   Identical            differs              !Failed   MissIfAffordable
	`, "Confirm StoreEverywhere StoreLocally MissInRedis MissIfAffordable MissInMemory",
		[]string{triggers, copies, differences, holdings, holdings}, func(in []uint8) Storing {
			return Store(Trigger(in[0]), Copy(in[1]), Difference(in[2]), Holding(in[3]), Holding(in[4]))
		})
}

func TestAnnounce(t *testing.T) {
	checkTable(t, `
		trigger            next      difference           redis     announcing
		*                  *         news                 *         AnnounceChange
		announced,Repair   *         !news                *         AnnounceOnRequest
		!announced,Repair  *         Unknown              *         QuietFirstLoad
		!announced,Repair  Missing   Identical,Restamped  *         QuietFirstLoad
		!announced,Repair  !Missing  Identical,Restamped  doubts    AnnounceRefill
		!announced,Repair  !Missing  Identical,Restamped  !doubts   QuietRenewal
	`, "QuietFirstLoad QuietRenewal AnnounceChange AnnounceOnRequest AnnounceRefill", []string{triggers, copies, differences, holdings}, func(in []uint8) Announcing {
		return Announce(Trigger(in[0]), Copy(in[1]), Difference(in[2]), Holding(in[3]))
	})
}

func TestPurgeOnWrite(t *testing.T) {
	checkTable(t, `
		trigger     difference           purging
		*           news                 PurgeChanged
		announced   Unknown              PurgeUnknown
		!announced  Unknown              NoPurgeFirstLoad
		*           Identical,Restamped  NoPurgeSameContent
	`, "NoPurgeSameContent NoPurgeFirstLoad - - PurgeChanged PurgeUnknown", []string{triggers, differences}, func(in []uint8) Purging {
		return PurgeOnWrite(Trigger(in[0]), Difference(in[1]))
	})
}

func TestPurgeOnAdopt(t *testing.T) {
	checkTable(t, `
		held  found  writerPurged  replacedAt  purging
		!v1   *      *             *           NoPurgeOfAbsence
		v1    v1     *             *           NoPurgeSameContent
		v1    !v1    no            *           PurgeWriterDidNot
		v1    !v1    yes           late        PurgeServedLate
		v1    !v1    yes           !late       NoPurgeWriterDid
	`, "NoPurgeSameContent - NoPurgeOfAbsence NoPurgeWriterDid - - PurgeWriterDidNot PurgeServedLate",
		[]string{"none missing removed v1", "v1 v2 removed", noYes, "before onTime late"}, func(in []uint8) Purging {
			held := []*Record{nil, {State: envelope.Missing}, {State: envelope.Removed}, {Hash: 1}}[in[0]]
			found := []*Record{{Hash: 1}, {Hash: 2}, {State: envelope.Removed}}[in[1]]
			found.Purged, found.Written = in[2] == 1, now
			return PurgeOnAdopt(found, held, now+[]int64{-second, second, second + 1}[in[3]])
		})
}

func TestRestore(t *testing.T) {
	checkTable(t, `
		trigger  held            origin      redis                s3                restoring
		*        !doc,tombstone  *           *                    *                 WithholdNothingToGive
		*        doc,tombstone   *           Same                 *                 RestoreFromOtherTier
		*        doc,tombstone   *           !Same                Same              RestoreFromOtherTier
		*        doc,tombstone   *           Behind               !Same             RestoreOverEarlier
		*        doc,tombstone   *           !has                 Behind            RestoreOverEarlier
		*        doc,tombstone   *           unwritable           !has              WithholdUntilTiersAnswer
		*        doc,tombstone   *           !has,unwritable      unwritable        WithholdUntilTiersAnswer
		*        doc,tombstone   *           Conflicting          open,Conflicting  WithholdForSource
		*        doc,tombstone   *           open                 Conflicting       WithholdForSource
		*        tombstone       *           open                 open              RestoreTombstone
		*        Fetched         *           Unasked,Empty,Ahead,Foreign  open      WithholdForSource
		*        Fetched         EarlierRun  NoTier               open              WithholdForSource
		*        Fetched         ThisRun     NoTier               open              RestoreOnlyCopy
		*        Published       ThisRun     open                 open              RestoreOnlyCopy
		Repair   Published       EarlierRun  open                 open              RestoreOnlyCopy
		!Repair  Published       EarlierRun  open                 open              WithholdForOperator
	`, "WithholdNothingToGive WithholdUntilTiersAnswer WithholdForSource WithholdForOperator RestoreFromOtherTier RestoreOverEarlier RestoreTombstone RestoreOnlyCopy",
		[]string{triggers, copies, origins, holdings, holdings}, func(in []uint8) Restoring {
			return Restore(Trigger(in[0]), Copy(in[1]), Origin(in[2]), Holding(in[3]), Holding(in[4]))
		})
}

func TestTrust(t *testing.T) {
	checkTable(t, `
		held        origin      redis        s3           trusted
		tombstone   *           *            *            yes
		!tombstone  *           has          *            yes
		!tombstone  *           !has         has          yes
		!tombstone  ThisRun     !has         Failed       no
		!tombstone  ThisRun     !has         !has,Failed  yes
		!tombstone  EarlierRun  NoTier       NoTier       yes
		!tombstone  EarlierRun  NoTier       !has,NoTier  no
		!tombstone  EarlierRun  !has,NoTier  !has         no
	`, noYes, []string{copies, origins, holdings, holdings}, func(in []uint8) uint8 {
		return yesIf(Trust(Copy(in[0]), Origin(in[1]), Holding(in[2]), Holding(in[3])))
	})
}

func TestArchive(t *testing.T) {
	checkTable(t, `
		grants  trigger     earlier  trusted  next            move                archiving
		yes     *           *        *        *               *                   FinalNotTheBumps
		no      announced   *        *        *               *                   FinalNotTheBumps
		no      !announced  *        *        tombstone       *                   FinalNotTheBumps
		no      !announced  *        *        !doc,tombstone  *                   FinalNoEarlier
		no      !announced  !doc     *        doc             *                   FinalNoEarlier
		no      !announced  doc      *        doc             WithinVersion       ArchiveUnchanged
		no      !announced  doc      yes      doc             IntoOpenBump        ArchiveEarlier
		no      !announced  doc      no       doc             IntoOpenBump        FinalNoEarlier
		no      !announced  doc      *        doc             IntoSettledVersion  FinalNoEarlier
	`, "ArchiveEarlier ArchiveUnchanged FinalNoEarlier FinalNotTheBumps",
		[]string{noYes, triggers, copies, noYes, copies, "WithinVersion IntoOpenBump IntoSettledVersion"}, func(in []uint8) Archiving {
			return Archive(Policy{GrantsAccess: in[0] == 1}, Trigger(in[1]), Earlier{Copy: Copy(in[2]), Trusted: in[3] == 1}, Copy(in[4]), Move(in[5]))
		})
}

func TestRollsBack(t *testing.T) {
	checkTable(t, `
		grants  final  held      freshness    trigger                     rollsBack
		yes     *      *         *            *                           no
		no      yes    *         *            *                           no
		no      no     !Fetched  *            *                           no
		no      no     Fetched   !RolledBack  *                           no
		no      no     Fetched   RolledBack   !Read,Revalidation,CatchUp  no
		no      no     Fetched   RolledBack   Read,Revalidation,CatchUp   yes
	`, noYes, []string{noYes, noYes, copies, freshnesses, triggers}, func(in []uint8) uint8 {
		return yesIf(RollsBack(Policy{GrantsAccess: in[0] == 1}, Trigger(in[4]), Copy(in[2]), Freshness(in[3]), in[1] == 1))
	})
}
