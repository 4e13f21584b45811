// Package pickle reads the part of Python's pickle format that can hold JSON
// data: None, booleans, numbers, strings, lists, tuples and dicts. Any other
// opcode is an error, so nothing is ever imported, built or called. It knows
// nothing of Django or of PostHog.
//
// General readers fall short here. They allocate what a length field claims, or
// hold lists by value, so that the second reference to a list reads as empty.
package pickle

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"
)

// maxCells bounds the values, references and marks of one pickle. Each takes
// as little as one byte to write and dozens to hold.
const maxCells = 1 << 20

// The opcodes, named as in Python's pickletools.
const (
	opMark            = '('
	opEmptyTuple      = ')'
	opStop            = '.'
	opBinFloat        = 'G'
	opBinInt          = 'J'
	opBinInt1         = 'K'
	opBinInt2         = 'M'
	opNone            = 'N'
	opBinUnicode      = 'X'
	opEmptyList       = ']'
	opAppend          = 'a'
	opAppends         = 'e'
	opBinGet          = 'h'
	opLongBinGet      = 'j'
	opBinPut          = 'q'
	opLongBinPut      = 'r'
	opSetItem         = 's'
	opTuple           = 't'
	opSetItems        = 'u'
	opEmptyDict       = '}'
	opProto           = 0x80
	opTuple1          = 0x85
	opTuple2          = 0x86
	opTuple3          = 0x87
	opNewTrue         = 0x88
	opNewFalse        = 0x89
	opLong1           = 0x8a
	opShortBinUnicode = 0x8c
	opBinUnicode8     = 0x8d
	opMemoize         = 0x94
	opFrame           = 0x95
)

var (
	errTruncated = errors.New("it ends too early")
	errMalformed = errors.New("an opcode lacks its operands")
)

type kind uint8

const (
	literal kind = iota // data is JSON
	text                // data is the string, unescaped
	list
	dict // items alternate between key and value
)

type node struct {
	kind  kind
	data  []byte
	items []*node
}

var (
	none = &node{data: []byte("null")}
	yes  = &node{data: []byte("true")}
	no   = &node{data: []byte("false")}
)

// A Value is what a pickle holds. It shares memory with the pickle.
type Value struct {
	root *node
	size int // of the pickle
}

// Text returns the value's bytes if it is a string.
func (v Value) Text() ([]byte, bool) { return v.root.data, v.root.kind == text }

// Parse reads a pickle of protocol 2 to 5, in memory that is proportional to
// its length.
func Parse(pickle []byte) (Value, error) {
	if len(pickle) < 2 || pickle[0] != opProto || pickle[1] < 2 || pickle[1] > 5 {
		return Value{}, errors.New("not a pickle of protocol 2 to 5")
	}
	m := machine{rest: pickle[2:], memo: make(map[uint64]*node)}
	for cells := 0; ; cells++ {
		offset := len(pickle) - len(m.rest)
		op := byte(m.unsigned(1))
		switch {
		case m.err != nil:
		case cells == maxCells:
			m.fail(fmt.Errorf("it has over %d opcodes", maxCells))
		case op != opStop:
			m.step(op)
		case len(m.stack) != 1 || len(m.marks) != 0:
			m.fail(errors.New("it does not hold exactly one value"))
		default:
			return Value{m.stack[0], len(pickle)}, nil
		}
		if m.err != nil {
			return Value{}, fmt.Errorf("pickle, at byte %d: %w", offset, m.err)
		}
	}
}

// A machine runs opcodes. After a failure its methods return zero values, so
// that an opcode need not check each operand.
type machine struct {
	rest  []byte
	stack []*node
	marks []int
	memo  map[uint64]*node
	err   error
}

func (m *machine) step(op byte) {
	switch op {
	case opFrame:
		m.take(8) // a hint for buffering
	case opMark:
		m.marks = append(m.marks, len(m.stack))

	case opNone:
		m.push(none)
	case opNewTrue:
		m.push(yes)
	case opNewFalse:
		m.push(no)
	case opBinInt1:
		m.pushInt(int64(m.unsigned(1)))
	case opBinInt2:
		m.pushInt(int64(m.unsigned(2)))
	case opBinInt:
		m.pushInt(int64(int32(m.unsigned(4))))
	case opLong1:
		m.pushLong(m.take(m.unsigned(1)))
	case opBinFloat:
		m.pushFloat(m.take(8))
	case opShortBinUnicode:
		m.push(&node{kind: text, data: m.take(m.unsigned(1))})
	case opBinUnicode:
		m.push(&node{kind: text, data: m.take(m.unsigned(4))})
	case opBinUnicode8:
		m.push(&node{kind: text, data: m.take(m.unsigned(8))})

	case opEmptyList, opEmptyTuple:
		m.push(&node{kind: list})
	case opEmptyDict:
		m.push(&node{kind: dict})
	case opTuple1, opTuple2, opTuple3:
		m.push(&node{kind: list, items: slices.Clone(m.pop(int(op-opTuple1) + 1))})
	case opTuple:
		m.push(&node{kind: list, items: slices.Clone(m.popToMark())})
	case opAppend:
		m.extend(list, m.pop(1))
	case opAppends:
		m.extend(list, m.popToMark())
	case opSetItem:
		m.extend(dict, m.pop(2))
	case opSetItems:
		m.extend(dict, m.popToMark())

	case opMemoize:
		m.memo[uint64(len(m.memo))] = m.top()
	case opBinPut:
		m.memo[m.unsigned(1)] = m.top()
	case opLongBinPut:
		m.memo[m.unsigned(4)] = m.top()
	case opBinGet:
		m.recall(m.unsigned(1))
	case opLongBinGet:
		m.recall(m.unsigned(4))

	default:
		m.fail(fmt.Errorf("opcode %#02x is not plain data", op))
	}
}

func (m *machine) fail(err error) {
	if m.err == nil {
		m.err = err
	}
}

func (m *machine) take(n uint64) (taken []byte) {
	if n > uint64(len(m.rest)) {
		m.fail(errTruncated)
		return nil
	}
	taken, m.rest = m.rest[:n:n], m.rest[n:]
	return taken
}

func (m *machine) unsigned(width uint64) uint64 {
	var padded [8]byte
	copy(padded[:], m.take(width))
	return binary.LittleEndian.Uint64(padded[:])
}

func (m *machine) push(n *node) { m.stack = append(m.stack, n) }

func (m *machine) pushInt(i int64) { m.push(&node{data: strconv.AppendInt(nil, i, 10)}) }

// pushLong reads two's complement, least significant byte first.
func (m *machine) pushLong(encoded []byte) {
	digits := slices.Clone(encoded)
	slices.Reverse(digits)
	i := new(big.Int).SetBytes(digits)
	if len(digits) > 0 && digits[0] >= 0x80 {
		i.Sub(i, new(big.Int).Lsh(big.NewInt(1), uint(8*len(digits))))
	}
	m.push(&node{data: i.Append(nil, 10)})
}

// pushFloat spells a number as Python's json module does, so that a document
// reads the same from a pickled dict as from its JSON.
func (m *machine) pushFloat(encoded []byte) {
	if m.err != nil {
		return
	}
	f := math.Float64frombits(binary.BigEndian.Uint64(encoded))
	var spelt []byte
	switch size := math.Abs(f); {
	case math.IsNaN(f) || math.IsInf(f, 0):
		m.fail(errors.New("JSON has no NaN or infinity"))
	case size >= 1e16 || size != 0 && size < 1e-4:
		spelt = strconv.AppendFloat(nil, f, 'e', -1, 64)
	case f == math.Trunc(f):
		spelt = strconv.AppendFloat(nil, f, 'f', 1, 64)
	default:
		spelt = strconv.AppendFloat(nil, f, 'f', -1, 64)
	}
	m.push(&node{data: spelt})
}

func (m *machine) recall(id uint64) {
	n, found := m.memo[id]
	if !found {
		m.fail(errors.New("it refers to a value that it has not stored"))
	}
	m.push(n)
}

// depth returns how many values stand above the last mark.
func (m *machine) depth() int {
	if len(m.marks) == 0 {
		return len(m.stack)
	}
	return len(m.stack) - m.marks[len(m.marks)-1]
}

func (m *machine) top() *node {
	if m.depth() == 0 {
		m.fail(errMalformed)
		return none
	}
	return m.stack[len(m.stack)-1]
}

// pop returns the top n values, which are good until the next push.
func (m *machine) pop(n int) (popped []*node) {
	if n > m.depth() {
		m.fail(errMalformed)
		return nil
	}
	m.stack, popped = m.stack[:len(m.stack)-n], m.stack[len(m.stack)-n:]
	return popped
}

func (m *machine) popToMark() []*node {
	if len(m.marks) == 0 {
		m.fail(errMalformed)
		return nil
	}
	popped := m.pop(m.depth())
	m.marks = m.marks[:len(m.marks)-1]
	return popped
}

func (m *machine) extend(want kind, items []*node) {
	container := m.top()
	if container.kind != want || want == dict && len(items)%2 != 0 {
		m.fail(errMalformed)
		return
	}
	container.items = append(container.items, items...)
}
