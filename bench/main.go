// Command bench measures Configshield beside nginx, Varnish and Caddy's own
// ceiling, and prints each target as met or missed. Start it with run.sh;
// docs/benchmarks.md has the method.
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
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/configshield/configshield/bench/internal/report"
	"github.com/configshield/configshield/bench/internal/rig"
)

const (
	pagePath = "docs/benchmarks.md"
	plotPath = "docs/images/benchmark-%s.svg"
	// suiteLimit stops a suite that hangs.
	suiteLimit = 40 * time.Minute
)

type options struct {
	caddy, against string
	rows           *regexp.Regexp
	rounds         int
	repeats        int
	round          time.Duration
	teams          int
	profiles       string
	write          bool
}

// A bench is what one suite works with.
type bench struct {
	options
	rig *rig.Rig
	*report.Section
}

type suite struct {
	name string
	run  func(*bench, context.Context) error
	// pinned suites give the servers one core and the load another, and keep
	// their files in memory.
	pinned bool
}

var suites = []suite{
	{"machine", (*bench).machine, false},
	{"hot", (*bench).hot, true},
	{"zipf", (*bench).zipf, true},
	{"profile", (*bench).profile, true},
	{"library", (*bench).library, false},
	{"redis", (*bench).redis, false},
	{"cost", (*bench).cost, false},
	{"scale", (*bench).scale, false},
	{"burst", (*bench).burst, false},
	{"publish", (*bench).publish, false},
	{"fleet", (*bench).fleet, false},
	{"churn", (*bench).churn, false},
	{"ratio", (*bench).ratio, false},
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
	var names []string
	for _, s := range suites {
		names = append(names, s.name)
	}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.Usage = func() {
		fmt.Fprintf(flags.Output(), "usage: bench/run.sh [flags] [suite...]\n\nsuites: %s\n\n", strings.Join(names, " "))
		flags.PrintDefaults()
	}
	flags.StringVar(&opts.caddy, "caddy", ".tools/bench/caddy", "the build of bench/caddy to measure")
	flags.StringVar(&opts.against, "against", "", "another build of Configshield, to add to the hot and zipf rows")
	rows := flags.String("rows", "", "run only the hot, zipf, profile, redis and cost rows that match this `regexp`")
	flags.IntVar(&opts.rounds, "rounds", 48, "rounds of each row")
	flags.DurationVar(&opts.round, "round", 150*time.Millisecond, "each server's time in a round")
	flags.IntVar(&opts.repeats, "repeats", 3, "fresh processes for each row of the cost suite")
	flags.IntVar(&opts.teams, "teams", 100_000, "teams in the zipf and ratio suites; scale takes these and then ten times as many")
	flags.StringVar(&opts.profiles, "profiles", "", "keep the profiles of the zipf, profile, cost and scale suites in this `folder`")
	flags.BoolVar(&opts.write, "write", false, "put the figures into "+pagePath)
	if err := flags.Parse(args); err != nil {
		return opts, nil, err
	}
	if opts.rows, err = regexp.Compile(*rows); err != nil {
		return opts, nil, fmt.Errorf("-rows: %w", err)
	}
	switch {
	case opts.rounds < 1 || opts.round < 10*time.Millisecond || opts.teams < 100 || opts.teams > 1_000_000:
		return opts, nil, errors.New("want -rounds of at least 1, -round of at least 10ms and -teams from 100 to 1000000")
	case opts.repeats < 1:
		return opts, nil, errors.New("want -repeats of at least 1")
	case opts.write && (*rows != "" || opts.against != ""):
		return opts, nil, errors.New("-write takes whole tables, so not with -rows or -against")
	case flags.NArg() == 0:
		return opts, suites, nil
	}
	for _, name := range flags.Args() {
		i := slices.Index(names, name)
		if i < 0 {
			return opts, nil, fmt.Errorf("no suite is named %q; flags go first, then any of: %s", name, strings.Join(names, " "))
		}
		chosen = append(chosen, suites[i])
	}
	return opts, chosen, nil
}

// run goes on after a suite has failed, so that one fault does not cost the
// rest. A missed target is a finding and not a failure.
func run(opts options, chosen []suite) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	var all report.Section
	var failed []string
	for _, s := range chosen {
		log.Printf("running %s", s.name)
		section, err := s.measure(ctx, opts)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err == nil {
			fmt.Printf("## %s\n\n%s", s.name, section.Markdown())
			all.Targets = append(all.Targets, section.Targets...)
		}
		if err == nil && opts.write {
			err = write(s.name, section)
		}
		if err != nil {
			log.Printf("%s failed: %v", s.name, err)
			failed = append(failed, s.name)
		}
	}
	if len(chosen) > 1 {
		fmt.Printf("## all targets\n\n%s", all.Markdown())
	}
	if len(failed) > 0 {
		return fmt.Errorf("these suites failed: %s", strings.Join(failed, " "))
	}
	return nil
}

func (s suite) measure(ctx context.Context, opts options) (*report.Section, error) {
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
	b := &bench{options: opts, rig: r, Section: new(report.Section)}
	if err := s.run(b, ctx); err != nil {
		return nil, fmt.Errorf("%w%s", err, r.Logs())
	}
	return b.Section, nil
}

func write(name string, section *report.Section) error {
	old, err := os.ReadFile(pagePath)
	if err != nil {
		return err
	}
	page, err := report.Splice(string(old), name, section.Markdown())
	if err != nil {
		return fmt.Errorf("%s: %w", pagePath, err)
	}
	if section.Plot != nil {
		if err := os.WriteFile(fmt.Sprintf(plotPath, name), section.Plot, 0o644); err != nil {
			return err
		}
	}
	return os.WriteFile(pagePath, []byte(page), 0o644)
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
