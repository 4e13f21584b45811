// Package cloudflare is a stand-in for Cloudflare, for tests: its purge API,
// and a caching edge that the API purges. It is written from Cloudflare's
// documentation, has not been compared with the real service, and knows
// nothing of the product.
package cloudflare

import (
	"cmp"
	"context"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"
)

// The credentials that a stand-in accepts unless its [Options] give others.
const (
	Zone  = "0123456789abcdef0123456789abcdef"
	Token = "stand-in-api-token"
)

// APIPath is the path of the API's base URL.
const APIPath = "/client/v4"

// Options describe the account and its one zone. The zero value works.
type Options struct {
	Zone, Token string
	// Plan is free (the default), pro, business or enterprise.
	Plan string
	// Hosts, if any, are the only ones whose URLs may be purged.
	Hosts []string
	// NoCacheRule leaves the zone without the rule that makes every path
	// eligible for caching, so that only file extensions count.
	NoCacheRule bool
}

// A StandIn is one Cloudflare account with one zone.
type StandIn struct {
	// BaseURL is the API's address, if [Start] made the stand-in.
	BaseURL string

	opts Options
	plan plan

	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	fetches sync.WaitGroup

	mu     sync.Mutex
	calls  []Call
	faults []Fault
	always *Fault
	poison []string
	thawed chan struct{} // nil unless frozen
	quota  quota
	copies map[cacheKey]*cached
}

// New returns a stand-in that listens nowhere, and so works under
// testing/synctest. Close it after use. It panics on an unknown plan.
func New(opts Options) *StandIn {
	opts.Zone, opts.Token = cmp.Or(opts.Zone, Zone), cmp.Or(opts.Token, Token)
	p, ok := plans[cmp.Or(opts.Plan, "free")]
	if !ok {
		panic("cloudflare stand-in: unknown plan " + opts.Plan)
	}
	s := &StandIn{opts: opts, plan: p, quota: newQuota(p), copies: make(map[cacheKey]*cached)}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// Start serves a stand-in's API on loopback until the test ends.
func Start(tb testing.TB, opts Options) *StandIn {
	s := New(opts)
	s.BaseURL = s.serve(tb, s.API()) + APIPath
	return s
}

// StartEdge serves [StandIn.Edge] on loopback until the test ends, and returns
// its URL.
func (s *StandIn) StartEdge(tb testing.TB, origin string) string {
	transport := &http.Transport{DisableCompression: true}
	tb.Cleanup(transport.CloseIdleConnections)
	return s.serve(tb, s.Edge(origin, transport))
}

func (s *StandIn) serve(tb testing.TB, h http.Handler) string {
	server := httptest.NewServer(h)
	tb.Cleanup(func() {
		s.Close()
		server.Close()
	})
	return server.URL
}

// Close ends frozen calls and fetches from origins.
func (s *StandIn) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.fetches.Wait()
}

// Client returns a client that calls the API in memory, whatever the host.
func (s *StandIn) Client() *http.Client { return &http.Client{Transport: InMemory(s.API())} }

// InMemory returns a transport that calls h with no network.
func InMemory(h http.Handler) http.RoundTripper { return inMemory{h} }

type inMemory struct{ h http.Handler }

func (t inMemory) RoundTrip(req *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	t.h.ServeHTTP(w, req)
	if req.Body != nil {
		req.Body.Close()
	}
	if err := req.Context().Err(); err != nil {
		return nil, err
	}
	res := w.Result()
	res.Request = req
	return res, nil
}

// A Call is one answered request to the API.
type Call struct {
	Time time.Time
	Purge
	Status int
	// OK says that the purge was made.
	OK bool
}

// Calls returns every call so far, oldest first.
func (s *StandIn) Calls() []Call {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.calls)
}

// Purged returns the times at which a tag or URL, spelt just so, was purged.
func (s *StandIn) Purged(item string) []time.Time {
	var times []time.Time
	for _, c := range s.Calls() {
		if c.OK && slices.Contains(c.items(), item) {
			times = append(times, c.Time)
		}
	}
	return times
}

// A Fault is an answer given in place of a purge. Its envelope says
// "success": false, also when Status is 200.
type Fault struct {
	Status     int
	RetryAfter time.Duration
}

// FailNext answers the next calls with these faults, in order.
func (s *StandIn) FailNext(faults ...Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = append(s.faults, faults...)
}

// Fail answers every call with f until [StandIn.Recover].
func (s *StandIn) Fail(f Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.always = &f
}

// Poison refuses, with a 400, every call that names one of these tags or URLs,
// until [StandIn.Recover].
func (s *StandIn) Poison(items ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.poison = append(s.poison, items...)
}

// Freeze leaves calls unanswered until [StandIn.Recover]. A call whose client
// gives up first purges nothing and is not logged.
func (s *StandIn) Freeze() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.thawed == nil {
		s.thawed = make(chan struct{})
	}
}

// Recover ends every fault, poison and freeze.
func (s *StandIn) Recover() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.thawed != nil {
		close(s.thawed)
	}
	s.faults, s.always, s.poison, s.thawed = nil, nil, nil, nil
}

// SetToken changes the token that the API accepts.
func (s *StandIn) SetToken(token string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.opts.Token = token
}
