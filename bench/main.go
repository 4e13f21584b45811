// Command bench measures Configshield beside nginx and Varnish, and prints each
// target as met or missed. Start it with run.sh; docs/benchmarks.md has the method.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

// suiteLimit stops a suite that hangs.
const suiteLimit = 90 * time.Minute

type options struct {
	caddy, against    string
	rows              *regexp.Regexp
	servers           []string
	rounds            int
	repeats           int
	round             time.Duration
	teams, largeTeams int
	profiles          string
	write             bool
}

// A bench is what one suite works with.
type bench struct {
	options
	rig *rig.Rig
	*report.Recorder
}

type suite struct {
	name string
	run  func(*bench, context.Context) error
	// pinned suites give the servers one core and the load another, and keep
	// their files in memory.
	pinned bool
	// long suites run only when they are named.
	long bool
}

var suites = []suite{
	{name: "hot", run: (*bench).hot, pinned: true},
	{name: "zipf", run: (*bench).zipf, pinned: true},
	{name: "zipf-large", run: (*bench).zipfLarge, pinned: true},
	{name: "library", run: (*bench).library},
	{name: "redis", run: (*bench).redis},
	{name: "burst", run: (*bench).burst},
	{name: "publish", run: (*bench).publish},
	{name: "fleet", run: (*bench).fleet},
	// Last of these, since the disk is busy for a while after it.
	{name: "cost", run: (*bench).cost},
	{name: "zipf-plain", run: (*bench).zipfPlain, pinned: true, long: true},
	{name: "ratio", run: (*bench).ratio, long: true},
	{name: "churn", run: (*bench).churn, long: true},
	{name: "scale", run: (*bench).scale, long: true},
}

func suiteNames(long bool) (names []string) {
	for _, s := range suites {
		if s.long == long {
			names = append(names, s.name)
		}
	}
	return names
}

func main() {
	log.SetFlags(log.Ltime)
	opts, chosen, err := parseArguments(os.Args[1:])
	if err == nil {
		err = run(opts, chosen)
	}
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		log.Fatal(err)
	}
}

func parseArguments(args []string) (opts options, chosen []suite, err error) {
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.Usage = func() {
		fmt.Fprintf(flags.Output(), "usage: bench/run.sh [flags] [suite...]\n\nsuites: %s\nlong suites, run only when named: %s\n\n",
			strings.Join(suiteNames(false), " "), strings.Join(suiteNames(true), " "))
		flags.PrintDefaults()
	}
	flags.StringVar(&opts.caddy, "caddy", ".tools/bench/caddy", "the build of bench/caddy to measure")
	flags.StringVar(&opts.against, "against", "", "another `build`, to run in the hot and zipf suites beside the first of -servers, and set like it")
	rows := flags.String("rows", "", "run only the rows of the hot, zipf, redis and cost suites that match this `regexp`, such as 'TLS, 2 kB, 304'")
	servers := flags.String("servers", "", "run only this `list` in the hot and zipf suites, out of "+strings.Join(hitServers, ","))
	flags.IntVar(&opts.rounds, "rounds", 16, "rounds of each row that a direct port is judged by; other rows get half")
	flags.DurationVar(&opts.round, "round", 80*time.Millisecond, "each server's time in a round")
	flags.IntVar(&opts.repeats, "repeats", 3, "fresh processes for each row of the cost suite")
	flags.IntVar(&opts.teams, "teams", 100_000, "teams in zipf, zipf-plain and ratio, and the most in redis and cost; scale takes these and then ten times as many")
	flags.IntVar(&opts.largeTeams, "large-teams", 2_000, "teams of 100 kB in zipf-large")
	flags.StringVar(&opts.profiles, "profiles", "", "keep profiles of Configshield from the hot, zipf, cost and scale suites in this `folder`")
	flags.BoolVar(&opts.write, "write", false, "put the figures into "+dataPath+", and from there into "+pagePath+" and its plot")
	if err := flags.Parse(args); err != nil {
		return opts, nil, err
	}
	if opts.rows, err = regexp.Compile(*rows); err != nil {
		return opts, nil, fmt.Errorf("-rows: %w", err)
	}
	if opts.servers, err = chooseServers(*servers, opts.against != ""); err != nil {
		return opts, nil, err
	}
	switch {
	case opts.rounds < 4 || opts.round < 10*time.Millisecond || opts.repeats < 1:
		return opts, nil, errors.New("want -rounds of at least 4, -round of at least 10ms and -repeats of at least 1")
	case min(opts.teams, opts.largeTeams) < 100 || max(opts.teams, opts.largeTeams) > 1_000_000:
		return opts, nil, errors.New("want -teams and -large-teams from 100 to 1000000")
	case opts.write && *rows+*servers+opts.against != "":
		return opts, nil, errors.New("-write takes whole suites, so not with -rows, -servers or -against")
	}
	chosen, err = chooseSuites(flags.Args())
	return opts, chosen, err
}

func chooseSuites(names []string) (chosen []suite, _ error) {
	if len(names) == 0 {
		names = suiteNames(false)
	}
	for _, name := range names {
		i := slices.IndexFunc(suites, func(s suite) bool { return s.name == name })
		if i < 0 {
			return nil, fmt.Errorf("no suite is named %q; flags go first, then any of: %s", name, strings.Join(append(suiteNames(false), suiteNames(true)...), " "))
		}
		chosen = append(chosen, suites[i])
	}
	return chosen, nil
}

// run goes on after a suite has failed, so that one fault does not cost the
// rest. A missed target is a finding and not a failure.
func run(opts options, chosen []suite) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	var all report.Data
	var failed []string
	began, facts := time.Now(), describeRun(ctx, opts)
	for _, s := range chosen {
		log.Printf("running %s", s.name)
		start := time.Now()
		data, err := s.measure(ctx, opts)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		took := time.Since(start).Round(time.Second)
		log.Printf("%s took %v", s.name, took)
		if err == nil {
			fmt.Printf("## %s\n\n%s\n%s\n", s.name, data.Figures().ByMeasure(""), data.Targets().Verdicts())
			all = append(all, data...)
		}
		if err == nil && opts.write {
			err = write(s.name, append(facts.records(s.name, start, took), data...))
		}
		if err != nil {
			log.Printf("%s failed: %v", s.name, err)
			failed = append(failed, s.name)
		}
	}
	if len(chosen) > 1 {
		fmt.Printf("## missed\n\n%s", all.Misses())
		log.Printf("all took %v", time.Since(began).Round(time.Second))
	}
	if len(failed) > 0 {
		return fmt.Errorf("these suites failed: %s", strings.Join(failed, " "))
	}
	return nil
}

func (s suite) measure(ctx context.Context, opts options) (report.Data, error) {
	ctx, cancel := context.WithTimeout(ctx, suiteLimit)
	defer cancel()
	loadCPU, serverCPU, err := rig.CPUs()
	if err != nil {
		return nil, err
	}
	parent := ""
	if s.pinned {
		parent = "/dev/shm"
	}
	r, err := rig.New(ctx, parent)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	if s.pinned {
		r.CPU = serverCPU
		if err := r.Confine(loadCPU); err != nil {
			return nil, err
		}
	}
	runtime.GC() // of the suite before
	b := &bench{options: opts, rig: r, Recorder: &report.Recorder{Suite: s.name}}
	if err := s.run(b, ctx); err != nil {
		return nil, fmt.Errorf("%w%s", err, r.Logs())
	}
	return b.Data, nil
}

// shield starts the build under test.
func (b *bench) shield(opts rig.CaddyOptions) (*rig.Caddy, error) {
	opts.Binary = cmp.Or(opts.Binary, b.caddy)
	return b.rig.Caddy(opts)
}

// shields starts n alike.
func (b *bench) shields(n int, opts rig.CaddyOptions) (nodes []*rig.Caddy, _ error) {
	for range n {
		node, err := b.shield(opts)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, node)
	}
	return nodes, nil
}
