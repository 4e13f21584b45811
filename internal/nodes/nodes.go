// Package nodes lets the nodes of a fleet see each other: each reports its
// release, problems and settings to Redis, and reads the others' reports. It
// knows nothing of documents, and no read or write of one depends on it.
package nodes

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/configshield/configshield/internal/lib/backoff"
	"github.com/configshield/configshield/internal/release"
	"github.com/configshield/configshield/internal/wire"
)

const (
	reportEvery = 2 * time.Second
	silentAfter = 10 * time.Second
	forgetAfter = 15 * time.Minute
	// maxNodes bounds the list. Those heard longest ago make room.
	maxNodes = 500
	// callTimeout holds beside the client's own, which may be longer.
	callTimeout = 2 * time.Second
)

// Options configure a [List].
type Options struct {
	// Name is what [Name] returned, and Settings what [Digest] did.
	Name     string
	Settings map[string]string
	// Source names the node's source, and is empty if it has none.
	Source string
	// Redis is nil for a fleet of one.
	Redis  redis.UniversalClient
	Prefix string
}

// A List is what one node knows of the fleet. It is safe for concurrent use.
type List struct {
	opts    Options
	started time.Time
	// source is the mark of [Options.Source].
	source string
	// run tells this list's reports from those of another of the same name, as
	// before a reload.
	run      string
	problems func() []wire.Fault

	// exchanging has an element while Redis is being asked.
	exchanging chan struct{}
	left       bool

	mu   sync.Mutex
	view view
}

// New returns a list of this node alone. It does no I/O.
func New(opts Options) *List {
	return &List{opts: opts, started: time.Now().UTC(), source: sourceMark(opts.Source), run: rand.Text()[:8], exchanging: make(chan struct{}, 1)}
}

// Watch must be called before any other use. It names the function that returns
// this node's own problems, without I/O. If that repeated those of other nodes,
// they would go round the fleet for ever.
func (l *List) Watch(problems func() []wire.Fault) { l.problems = problems }

// Name returns this node's.
func (l *List) Name() string { return l.opts.Name }

// Run reports until ctx ends, and then says that the node was shut down.
func (l *List) Run(ctx context.Context) {
	if l.opts.Redis == nil {
		return
	}
	for running := true; running; running = backoff.Sleep(ctx, reportEvery) {
		l.Refresh(ctx)
	}
	l.report(ctx, true)
}

// Refresh sends this node's report and reads the others'. A failure shows in
// [List.Nodes].
func (l *List) Refresh(ctx context.Context) {
	if l.opts.Redis != nil {
		l.report(ctx, false)
	}
}

func (l *List) report(ctx context.Context, stopped bool) {
	// A caller who hangs up must not pass for an outage.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTimeout)
	defer cancel()
	select {
	case l.exchanging <- struct{}{}:
		defer func() { <-l.exchanging }()
	case <-ctx.Done():
		return
	}
	if l.left {
		return
	}
	l.left = stopped
	own := l.own()
	own.Stopped = stopped
	heard, err := l.exchange(ctx, own, l.current().others)

	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		l.view.err = err
		return
	}
	l.view = l.view.after(heard, l.opts.Name, l.run, time.Now())
}

func (l *List) current() view {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.view
}

func (l *List) own() report {
	problems := l.problems()
	if l.current().nameIsShared() {
		problems = append(problems, wire.Fault{Part: faultPart,
			Detail: "Another running node is also named " + l.opts.Name + ", so the two show as one.",
			Remedy: "Give each process its own host name or state_dir."})
	}
	return report{Release: release.Version(), Started: l.started, Source: l.source, Settings: l.opts.Settings, Problems: shortened(problems)}
}

func (l *List) self() node { return node{name: l.opts.Name, report: l.own(), heard: time.Now()} }

// Nodes returns the fleet as it was last seen, without I/O.
func (l *List) Nodes() wire.Nodes {
	v := l.current()
	nodes := wire.Nodes{Nodes: v.describe(l.self()), Shared: l.opts.Redis != nil}
	if v.err != nil {
		nodes.Problem = cannotSee(v.err)
	}
	return nodes
}

// Faults returns what the fleet adds to this node's health, without I/O.
func (l *List) Faults() []wire.Fault {
	return append(l.sourceFaults(), l.current().faults(l.self(), l.started)...)
}
