//go:build linux

package faults

import (
	"flag"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

var (
	seed   = flag.Uint64("seed", 1, "chooses the order of the faults, their victims and their lengths")
	length = flag.Duration("length", 0, "repeat the faults for at least this long, with the default deadlines, and enforce the time to agree")
	only   = flag.String("only", "", "make only the faults whose names match this expression")
)

const (
	// agreeWithin is the promise that the long run holds the fleet to.
	agreeWithin = 5 * time.Second
	redisPool   = 8
)

// slack is how far pools of connections may have grown since the start. One
// leak for each fault or each new shield goes well past it.
var slack = resources{goroutines: 12, descriptors: redisPool + 8}

func TestFleetWithASourceOutlivesEveryFault(t *testing.T) { runSuite(t, true) }

func TestFleetOfPublishedDocumentsOutlivesEveryFault(t *testing.T) { runSuite(t, false) }

func runSuite(t *testing.T, withSource bool) {
	t.Parallel()
	f := startFleet(t, withSource)
	f.awaitCDN()
	f.dropIdleConnections()
	baseline := resourcesOf(t, f.nodes[0].Node)
	every := 20 * time.Millisecond
	if *length > 0 {
		every = 2 * time.Millisecond
	}
	stopLoad := f.load(every)
	defer stopLoad()

	chosen, err := regexp.Compile(*only)
	check(t, err)
	faults := slices.DeleteFunc(f.faults(), func(x fault) bool { return !chosen.MatchString(x.name) })
	if len(faults) == 0 {
		t.Skipf("none of this fleet's faults matches %q", *only)
	}
	var agreements []time.Duration
	for start, step := time.Now(), 0; step < len(faults) || time.Since(start) < *length; step++ {
		if step%len(faults) == 0 {
			f.rand.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		}
		agreements = append(agreements, f.suffer(faults[step%len(faults)], f.groups[2*step%groupCount], f.groups[(2*step+1)%groupCount]))
	}
	slices.Sort(agreements)
	t.Logf("seed %d: %d faults, %d reads, %d connections dropped by reloads, %d writes of which %d not acknowledged; agreement took %v at the median and %v at most",
		*seed, len(agreements), f.reads.Load(), f.dropped.Load(), f.writes.Load(), f.unacknowledged.Load(),
		agreements[len(agreements)/2].Round(time.Millisecond), slices.Max(agreements).Round(time.Millisecond))

	f.awaitNothingOwed()
	stopLoad()
	f.awaitNoLeak(baseline)
}

// suffer takes the fleet through one fault, and returns how long the nodes
// took to agree after it.
func (f *fleet) suffer(x fault, earlier, during []*document) time.Duration {
	defer func() {
		if f.t.Failed() {
			f.t.Fatalf("failed in %q with -seed %d", x.name, *seed)
		}
	}()
	start := time.Now()
	f.mustWrite(earlier, f.nodes[:])
	x.run(earlier, during)
	lasted := time.Since(start)
	agreed := f.awaitNodes()
	purged := agreed + f.awaitCDN()
	changed := slices.Concat(earlier, during)
	f.awaitTiers(changed, f.nodes[:], "disk")
	f.awaitTiers(changed, f.nodes[:1], "s3")
	f.t.Logf("%-45s lasted %5.1fs; nodes agreed after %4.1fs, the CDN after %4.1fs", x.name, lasted.Seconds(), agreed.Seconds(), purged.Seconds())
	if *length > 0 && agreed > agreeWithin {
		f.t.Errorf("the nodes took %v to agree, over %v", agreed, agreeWithin)
	}
	return agreed
}

func (f *fleet) awaitNothingOwed() {
	for _, n := range f.nodes {
		var health wire.Health
		defer func() {
			if health.Status != "ok" {
				f.t.Logf("node %d: %+v", n.index, health)
			}
		}()
		testenv.Eventually(f.t, "health to be ok and the outbox empty", func() bool {
			health = ask[wire.Health](f.t, n.Node, "health")
			return health.Status == "ok" && ask[wire.Purges](f.t, n.Node, "purges").Depth == 0
		})
	}
}

// awaitNoLeak looks at the node that has been through every fault in one process.
func (f *fleet) awaitNoLeak(baseline resources) {
	f.dropIdleConnections()
	n := f.nodes[0].Node
	var now resources
	defer func() {
		f.t.Logf("goroutines and descriptors: %v at the start, %v at the end", baseline, now)
		if f.t.Failed() {
			f.t.Log(profile(f.t, n, "goroutine?debug=1"))
		}
	}()
	testenv.Eventually(f.t, "goroutines and descriptors to be released", func() bool {
		now = resourcesOf(f.t, n)
		return now.goroutines <= baseline.goroutines+slack.goroutines && now.descriptors <= baseline.descriptors+slack.descriptors
	})
}

// dropIdleConnections closes the far end of each connection behind the nodes.
// One that is only idle then goes; one that is leaked stays.
func (f *fleet) dropIdleConnections() {
	f.setAll(refused)
	f.setAll(healthy)
}
