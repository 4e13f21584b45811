package e2e

import (
	"io"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/configshield/configshield/internal/testing/testcaddy"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/wire"
)

const historyNodes = 3

// An access is one request for a config whose every version is different.
type access struct {
	node  int
	write bool
	etag  string
}

// A timeline is the versions so far, and the one that each node has got to.
type timeline struct {
	versions []string
	at       [historyNodes]int
}

// An acknowledgement is the moment at which a write's reply arrived.
type acknowledgement access

// checkHistory says whether writes took effect in one order for the fleet, each
// while its request was open, and whether each node only moved forwards in that
// order. A node may lag, but not behind a write that it has acknowledged.
func checkHistory(history []porcupine.Operation) porcupine.CheckResult {
	all := slices.Clone(history)
	for _, op := range history {
		if write := op.Input.(access); write.write {
			all = append(all, porcupine.Operation{Input: acknowledgement(write), Call: op.Return, Return: op.Return})
		}
	}
	return porcupine.CheckOperationsTimeout(neverBackwards, all, time.Minute)
}

var neverBackwards = porcupine.Model{
	Init: func() any { return timeline{versions: []string{"first"}} },
	Step: func(state, input, _ any) (bool, any) {
		line := state.(timeline)
		if ack, ok := input.(acknowledgement); ok {
			at := slices.Index(line.versions, ack.etag)
			line.at[ack.node] = max(line.at[ack.node], at)
			return at >= 0, line
		}
		op := input.(access)
		if op.write {
			// Refreshes that overlap may share one write.
			if at := slices.Index(line.versions, op.etag); at >= 0 {
				return at == len(line.versions)-1, line
			}
			line.versions = append(slices.Clip(line.versions), op.etag)
			return true, line
		}
		at := slices.Index(line.versions, op.etag)
		if at < line.at[op.node] {
			return false, nil
		}
		line.at[op.node] = at
		return true, line
	},
	// Timelines that differ only in the order of versions that every node has
	// left behind allow the same futures.
	Equal: func(a, b any) bool {
		x, y := a.(timeline), b.(timeline)
		past := slices.Min(x.at[:])
		return x.at == y.at && slices.Equal(x.versions[past:], y.versions[past:])
	},
}

func TestCheckerRejectsHistoriesThatGoBackwards(t *testing.T) {
	a, b := access{0, true, "a"}, access{1, true, "b"}
	read := func(node int, etag string) access { return access{node, false, etag} }
	for name, c := range map[string]struct {
		// Each step begins after the one before has ended.
		steps [][]access
		legal bool
	}{
		"a node lags":                   {[][]access{{a}, {b}, {read(2, "first")}, {read(2, "a")}, {read(2, "b")}}, true},
		"overlapping writes":            {[][]access{{a, b}, {read(2, "b")}, {read(2, "a")}}, true},
		"a node goes back":              {[][]access{{a}, {b}, {read(2, "b")}, {read(2, "a")}}, false},
		"a node misses its own write":   {[][]access{{a}, {read(0, "first")}}, false},
		"nodes disagree on the order":   {[][]access{{a, b}, {read(0, "b")}, {read(1, "a")}}, false},
		"a refresh revives an old one":  {[][]access{{a}, {b}, {{2, true, "a"}}}, false},
		"a read of what was never sent": {[][]access{{read(2, "a")}}, false},
	} {
		var history []porcupine.Operation
		for i, step := range c.steps {
			for _, op := range step {
				history = append(history, porcupine.Operation{Input: op, Call: int64(2 * i), Return: int64(2*i + 1)})
			}
		}
		if (checkHistory(history) == porcupine.Ok) != c.legal {
			t.Errorf("%s: want legal = %t", name, c.legal)
		}
	}
}

func TestNoNodeGoesBackwardsUnderConcurrentPublishesRefreshesAndReads(t *testing.T) {
	const writesEach = 40
	var versions atomic.Int64
	next := func() string { return version(int(versions.Add(1))) }
	origin := testcaddy.StartOrigin(t)
	origin.Override(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, next()) })
	nodes := startFleet(t, historyNodes, testenv.StartRedis(t), testcaddy.Config{Shield: origin.Source() + "revalidate 1h"})
	first := want(t, nodes[0].Config("phc_a"), http.StatusOK)
	nodes.awaitConfig("phc_a", first.Body)

	var (
		clock            atomic.Int64
		done             atomic.Bool
		writers, readers sync.WaitGroup
		histories        [2 * historyNodes][]porcupine.Operation
	)
	perform := func(node int, write bool, request func() testcaddy.Reply) porcupine.Operation {
		call, reply, end := clock.Add(1), request(), clock.Add(1)
		op := access{node, write, reply.Header.Get("ETag")}
		if reply.Status != http.StatusOK {
			t.Errorf("node %d: %v", node, reply)
		} else if write {
			op.etag = decode[wire.Written](t, reply.Body).ETag
		}
		if op.etag == first.Header.Get("ETag") {
			op.etag = "first"
		}
		return porcupine.Operation{Input: op, Call: call, Return: end}
	}
	for i, n := range nodes {
		writes, reads := &histories[2*i], &histories[2*i+1]
		writers.Go(func() {
			for turn := range writesEach {
				*writes = append(*writes, perform(i, true, func() testcaddy.Reply {
					if (turn+i)%2 == 0 {
						return n.Refresh("remote_config", "phc_a")
					}
					return n.Publish("phc_a", next())
				}))
			}
		})
		readers.Go(func() {
			for !done.Load() {
				op := perform(i, false, func() testcaddy.Reply { return n.Config("phc_a") })
				// Of equal reads in a row, the first and the last say it all.
				if last := len(*reads) - 1; last > 0 && (*reads)[last].Input == op.Input && (*reads)[last-1].Input == op.Input {
					*reads = (*reads)[:last]
				}
				*reads = append(*reads, op)
			}
		})
	}
	writers.Wait()
	done.Store(true)
	readers.Wait()

	history := slices.Concat(histories[:]...)
	if result := checkHistory(history); result != porcupine.Ok {
		slices.SortFunc(history, func(a, b porcupine.Operation) int { return int(a.Call - b.Call) })
		for _, op := range history {
			t.Logf("%d-%d %+v", op.Call, op.Return, op.Input)
		}
		t.Fatal(result)
	}
	testenv.Eventually(t, "the nodes to agree", func() bool {
		body := nodes[0].Config("phc_a").Body
		return nodes[1].Config("phc_a").Body == body && nodes[2].Config("phc_a").Body == body
	})
}
