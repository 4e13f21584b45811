package reply

import (
	"slices"
	"strconv"
	"strings"
)

// A stage says how far a form has come.
type stage uint8

const (
	unmade stage = iota
	// useless forms would be no smaller than the plain one, and are left empty.
	useless
	fast
	// best forms are as small as they get.
	best
)

// forms holds a body in each coding, and is replaced rather than changed. Its
// texts share one allocation and its compressed bytes another: the garbage
// collector visits each object of each team, and a hit misses the CPU's cache
// for each that it touches.
type forms struct {
	stages  [codings]stage
	etag    [1]string
	lengths [codings][1]string
	data    [codings][]byte
}

// with returns a copy in which coding c has come to a stage, with data, which is
// nil to keep what is there.
func (f forms) with(c coding, reached stage, data []byte) *forms {
	f.stages[c] = reached
	if data == nil {
		return &f
	}
	f.data[c] = data

	packed := slices.Concat(f.data[identity+1:]...)
	texts := []string{f.etag[0]}
	for c := range codings {
		size := len(f.data[c])
		if texts = append(texts, strconv.Itoa(size)); c != identity {
			f.data[c], packed = packed[:size:size], packed[size:]
		}
	}
	text := strings.Join(texts, "")
	f.etag[0], text = text[:len(texts[0])], text[len(texts[0]):]
	for c, length := range texts[1:] {
		f.lengths[c][0], text = text[:len(length)], text[len(length):]
	}
	return &f
}

// choose returns the coding that weighs most, of those not known to be useless.
// Of equals it is the smallest that is ready. If all are refused it is identity,
// which serves a client better than a 406.
func (f *forms) choose(weights *weightsByCoding) coding {
	chosen, highest := identity, weight(1)
	for c := range codings {
		q, reached := weights.of(c), f.stages[c]
		if reached != useless && (q > highest || q == highest && (reached != unmade || chosen == identity)) {
			chosen, highest = c, q
		}
	}
	return chosen
}
