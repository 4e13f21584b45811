package teamauth

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/disktier"
	"github.com/configshield/configshield/hypercache/redistier"
	"github.com/configshield/configshield/internal/testing/testenv"
)

const shop = `{"id":7,"name":"Shop","api_token":"phc_shop","secret_api_token":"phs_one","secret_api_token_backup":"phs_two","webhook":"private"}`

// origin is a source that can list its teams.
type origin struct {
	mu       sync.Mutex
	teams    map[string]string
	down     bool
	asked    []string
	listings int
}

func newOrigin() *origin { return &origin{teams: map[string]string{"phc_shop": shop}} }

func (o *origin) edit(f func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	f()
}

func (o *origin) Fetch(_ context.Context, req hypercache.Request) (hypercache.Response, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.asked = append(o.asked, req.Key)
	body, found := o.teams[req.Key]
	switch {
	case o.down:
		return hypercache.Response{}, errors.New("down")
	case !found:
		return hypercache.Response{}, hypercache.ErrNotFound
	}
	return hypercache.Response{Body: []byte(body)}, nil
}

func (o *origin) Keys(context.Context, string) iter.Seq2[string, error] {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.listings++
	tokens, down := slices.Collect(maps.Keys(o.teams)), o.down
	return func(yield func(string, error) bool) {
		if down {
			yield("", errors.New("down"))
			return
		}
		for _, token := range tokens {
			if !yield(token, nil) {
				return
			}
		}
	}
}

func open(t *testing.T, opts hypercache.Options) (*Teams, *hypercache.Store) {
	t.Helper()
	opts.Logger = slog.New(slog.DiscardHandler)
	store, err := hypercache.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	teams, err := Register(store, opts.Source, hypercache.Timing{})
	if err != nil {
		t.Fatal(err)
	}
	store.Start()
	t.Cleanup(store.Close)
	return teams, store
}

func hashOf(key string) string { return fmt.Sprintf("sha256$%x", sha256.Sum256([]byte(key))) }

func TestOnlyHashesAndNeededFieldsAreStored(t *testing.T) {
	withHashes := `{"secret_key_hashes":["` + hashOf("phs_one") + `","` + hashOf("phs_zero") + `"],` + shop[1:]
	got, err := normalize("phc_shop", []byte(withHashes))
	hashes := []string{hashOf("phs_zero"), hashOf("phs_one"), hashOf("phs_two")}
	slices.Sort(hashes)
	if want := `{"api_token":"phc_shop","id":7,"name":"Shop","secret_key_hashes":["` + strings.Join(hashes, `","`) + `"]}`; string(got) != want {
		t.Fatalf("got %s, %v\nwant %s", got, err, want)
	}
	team, err := decode("phc_shop", got)
	if err != nil {
		t.Fatal(err)
	}
	for key, want := range map[string]bool{"phs_zero": true, "phs_one": true, "phs_two": true, "phs_three": false, "": false, hashOf("phs_one"): false} {
		if team.HasKey(key) != want {
			t.Errorf("HasKey(%q) is %t", key, !want)
		}
	}
}

func TestBadTeamIsRefusedWithItsCauseAndNoSecret(t *testing.T) {
	teams, _ := open(t, hypercache.Options{Disk: disktier.New(t.TempDir(), 1<<20)})
	for body, cause := range map[string]string{
		`{"id":1}`:                                                 "api_token",
		`{"id":1,"api_token":"phs_secret"}`:                        "api_token",
		`{"id":1,"api_token":"phc_A"}`:                             "api_token",
		`{"id":"../8","api_token":"phc_a"}`:                        `"id"`,
		`{"id":1.5,"api_token":"phc_a"}`:                           `"id"`,
		`{"id":true,"api_token":"phc_a"}`:                          `"id"`,
		`{"api_token":"phc_a","secret_key_hashes":["phs_secret"]}`: "secret_key_hashes",
		`{"api_token":"phc_a","secret_api_token":["phs_secret"]}`:  "secret_api_token",
		`[]`: "object",
	} {
		_, err := teams.Set(t.Context(), "phc_a", []byte(body))
		if !errors.Is(err, hypercache.ErrInvalidDocument) || errors.Is(err, hypercache.ErrNotFound) ||
			!strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "phs_secret") {
			t.Errorf("%s: %v", body, err)
		}
	}
}

func TestGuard(t *testing.T) {
	source := newOrigin()
	source.teams["phs_one"], source.teams["phc_alias"] = shop, shop
	teams, _ := open(t, hypercache.Options{Source: source})
	guard := func(query, header, configured string) int {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/any"+query, nil)
		r.Header.Set("X-Team-Token", header)
		team, status := teams.Guard(w, r, configured)
		if status == 0 && (team.ID != "7" || team.Name != "Shop" || len(w.Header()) != 0) {
			t.Errorf("%s: passed %+v, with headers %v", query, team, w.Header())
		}
		if status != 0 && (team != nil || w.Code != status || w.Header().Get("Cache-Control") != "no-store" || strings.Contains(w.Body.String(), "phs_")) {
			t.Errorf("%s: refused with %d %v %s", query, w.Code, w.Header(), w.Body)
		}
		return status
	}
	for _, c := range []struct {
		query, header, configured string
		want                      int
	}{
		{"?token=phc_shop", "", "", 0},
		{"?api_key=phc_shop", "", "", 0},
		{"", "phc_shop", "", 0},
		{"", "", "phc_shop", 0},
		{"?token=phc_shop", "", "phc_other", 401},
		{"", "", "", 401},
		{"?token=phc_SHOP", "", "", 401},
		{"?token=phc_alias", "", "", 401},
		{"?token=phs_one", "", "", 401},
		{"?token=..%2Fphc_shop", "", "", 400},
	} {
		if got := guard(c.query, c.header, c.configured); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
	source.edit(func() {
		if source.down = true; slices.Contains(source.asked, "phs_one") {
			t.Error("a secret key was looked up as a token")
		}
	})
	if known, unseen := guard("?token=phc_shop", "", ""), guard("?token=phc_new", "", ""); known != 0 || unseen != 503 {
		t.Errorf("with the source down, a known token got %d and an unseen one %d", known, unseen)
	}
}

func TestGuardRemovesForgedTeamHeaders(t *testing.T) {
	teams, _ := open(t, hypercache.Options{Source: newOrigin()})
	r := httptest.NewRequest(http.MethodGet, "/?token=phc_shop", nil)
	r.Header = http.Header{"X-Team-Id": {"1"}, "X-Team-Name": {"Bank"}, "X_team_id": {"1"}, "X-Team-Token": {"phc_bank", "phc_b"}, "X-Teamwork": {"kept"}}
	teams.Guard(httptest.NewRecorder(), r, "")
	if want := (http.Header{"X-Team-Token": {"phc_shop"}, "X-Teamwork": {"kept"}}); !reflect.DeepEqual(r.Header, want) {
		t.Errorf("passed on %v", r.Header)
	}
}

func TestNewTokenStartsAndResetTokenStopsWithinRevalidate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source := newOrigin()
		teams, _ := open(t, hypercache.Options{Source: source})
		known := func(token string) bool {
			_, err := teams.Get(t.Context(), token)
			synctest.Wait()
			return err == nil
		}
		if !known("phc_shop") || known("phc_new") {
			t.Fatal("wrong before the reset")
		}
		// The old entry lingers, with the new token in it.
		reset := strings.Replace(shop, "phc_shop", "phc_new", 1)
		source.edit(func() { source.teams = map[string]string{"phc_shop": reset, "phc_new": reset} })
		time.Sleep(hypercache.DefaultRevalidate)
		known("phc_shop") // starts the revalidation
		if known("phc_shop") || !known("phc_new") {
			t.Error("wrong after the reset")
		}
	})
}

func TestRefreshedAwayTokenStaysGoneAfterARestart(t *testing.T) {
	source, dir := newOrigin(), t.TempDir()
	teams, store := open(t, hypercache.Options{Source: source, Disk: disktier.New(dir, 1<<20)})
	if _, err := teams.Get(t.Context(), "phc_shop"); err != nil {
		t.Fatal(err)
	}
	source.edit(func() { clear(source.teams) })
	if _, err := teams.Refresh(t.Context(), "phc_shop"); err != nil {
		t.Fatal(err)
	}
	store.Close()
	source.edit(func() { source.down = true })
	teams, _ = open(t, hypercache.Options{Source: source, Disk: disktier.New(dir, 1<<20)})
	if team, err := teams.Get(t.Context(), "phc_shop"); !errors.Is(err, hypercache.ErrNotFound) {
		t.Errorf("got %+v, %v", team, err)
	}
}

func TestRedisKeepsATeamFiveDaysWithNoSecretAndNoMiss(t *testing.T) {
	server, ctx := testenv.StartRedis(t), t.Context()
	teams, _ := open(t, hypercache.Options{Source: newOrigin(), Redis: redistier.New(server.Client, "cs"), RedisTimeout: time.Minute})
	for _, token := range []string{"phc_shop", "phc_none", "phs_one"} {
		_, _ = teams.Get(ctx, token)
	}
	keys := server.Client.Keys(ctx, "*team_token:*").Val()
	if len(keys) != 1 || !strings.Contains(keys[0], "team_token:phc_shop") {
		t.Fatalf("keys: %q", keys)
	}
	if ttl := server.Client.TTL(ctx, keys[0]).Val(); ttl > DefaultTTL || ttl < DefaultTTL-time.Hour {
		t.Errorf("TTL %v", ttl)
	}
	value, err := server.Client.Get(ctx, keys[0]).Bytes()
	if err != nil || !bytes.Contains(value, []byte("Shop")) || bytes.Contains(value, []byte("phs_")) || bytes.Contains(value, []byte("private")) {
		t.Errorf("stored %q, %v", value, err)
	}
}

func TestOwnerFindsAKeysTeamWithBoundedListing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source, ctx := newOrigin(), t.Context()
		teams, _ := open(t, hypercache.Options{Source: source})
		if team, err := teams.Owner(ctx, "phs_two"); err != nil || team.ID != "7" {
			t.Fatalf("got %+v, %v", team, err)
		}
		for i := range 100 {
			if _, err := teams.Owner(ctx, fmt.Sprint("phs_", i)); !errors.Is(err, hypercache.ErrNotFound) {
				t.Fatal(err)
			}
		}
		source.edit(func() {
			if source.listings != 1 {
				t.Errorf("listed %d times", source.listings)
			}
			source.teams["phc_shop"] = strings.Replace(shop, "phs_two", "phs_three", 1)
		})
		if _, err := teams.Refresh(ctx, "phc_shop"); err != nil {
			t.Fatal(err)
		}
		if _, err := teams.Owner(ctx, "phs_two"); !errors.Is(err, hypercache.ErrNotFound) {
			t.Errorf("a replaced key: %v", err)
		}
		source.edit(func() { source.down = true })
		time.Sleep(2 * hypercache.DefaultRevalidate)
		if _, err := teams.Owner(ctx, "phs_unseen"); !errors.Is(err, hypercache.ErrUnavailable) {
			t.Errorf("with the source down: %v", err)
		}
	})
}

func TestAKeyStillFindsItsTeamAfterTheStoreIsReplaced(t *testing.T) {
	old, oldStore := open(t, hypercache.Options{})
	team := `{"id": 1, "api_token": "phc_a", "secret_key_hashes": ["` + hashOf("phs_a") + `"]}`
	if _, err := old.Set(t.Context(), "phc_a", []byte(team)); err != nil {
		t.Fatal(err)
	}
	next, nextStore := open(t, hypercache.Options{})
	nextStore.Inherit(oldStore)
	next.Inherit(old)
	if owner, err := next.Owner(t.Context(), "phs_a"); err != nil || owner.ID != "1" {
		t.Errorf("got %v, %v", owner, err)
	}
}
