// Package envelope is the stored form of a document, the same in every tier.
//
// All numbers are big-endian; times are microseconds since 1970.
//
//	offset  size
//	     0     4  "CSHD"
//	     4     2  format
//	     6     2  schema: how many migrations the body has been through
//	     8     8  revision
//	    16     4  CRC-32C of the above
//
// Those 20 bytes are the same in every format, so that any release can tell a
// newer value from a corrupt one. Format 1 goes on:
//
//	20     8  checked; outside the checksums, so Redis can update it in place
//	28     4  CRC-32C of all that follows
//	32     1  state
//	33     1  flags; a reader ignores those that it does not know
//	34    40  version, written, doubted, source, hash
//	74     2  length of the validator
//	76        validator, or if flagged as held a [Hold]; then the body, in one zstd frame if flagged
//
// The flags are all taken, so a private record has " private" after its validator or hold.
//
// If flagged as packed, a skippable zstd frame follows. It holds the id of the
// packing (8 bytes), the packed form of the body, and the length of that (4 bytes).
package envelope

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"runtime"
	"strings"

	"github.com/klauspost/compress/zstd"
)

const (
	// Format is the layout that this release writes.
	Format = 1
	// HeadSize is how many leading bytes [ReadHead] needs.
	HeadSize = 28
	// MaxValidator is the longest validator that is stored.
	MaxValidator = 1024

	magic         = "CSHD"
	privateMark   = " private"
	stableSize    = 20
	fixedSize     = 76
	compressAbove = 1024

	// A skippable frame begins with this and its length, both little-endian.
	skippableMagic = 0x184D2A50
	packedFraming  = 4 + 4 + 8 + 4
)

const (
	flagCompressed = 1 << iota
	flagPublished
	flagLocal
	flagPurged
	flagFinal
	flagAnnounced
	flagPacked
	flagHeld
)

var (
	// ErrCorrupt means that a value is not an envelope, or is damaged.
	ErrCorrupt = errors.New("corrupt stored value")
	// ErrNewer means that a value was written by a later release.
	ErrNewer = errors.New("stored value is from a newer release")
)

// A State says what a record knows about its key.
type State uint8

const (
	// Document is a record with a body.
	Document State = iota
	// Missing is a key that the source does not have and never was seen to.
	Missing
	// Removed is the tombstone of a document that the source no longer has.
	Removed
	// Cleared says nothing about the source; it only keeps older copies out.
	Cleared
)

// String returns the state's name in lower case.
func (s State) String() string {
	return [...]string{"document", "missing", "removed", "cleared"}[s]
}

// A Head is the part of a record that orders it and dates it.
type Head struct {
	// Revision orders the writes to one key.
	Revision uint64
	// Checked is when the fetch began that last confirmed the record.
	Checked int64
	Schema  uint16
}

// After reports whether h is a later revision than other, or a later
// confirmation of the same. Every tier, and memory, orders by it.
func (h Head) After(other Head) bool {
	return cmp.Or(cmp.Compare(h.Revision, other.Revision), cmp.Compare(h.Checked, other.Checked)) > 0
}

// A Record is what is known about one key.
type Record struct {
	Head
	State State
	// Published records come from an operator, not from the source.
	Published bool
	// Local records were made while Redis could not order them.
	Local bool
	// Purged and Announced mean that the write of this revision recorded a purge,
	// and that it told the other nodes.
	Purged, Announced bool
	// Final records are not undone by the rollback of a version.
	Final bool
	// Private documents are not for shared caches, since their source says so.
	Private bool
	// Version is the cache version under which the record was written.
	Version uint64
	// Written is when this revision was made. One that only carries an earlier
	// copy on, which the source has not confirmed, keeps that copy's date.
	Written int64
	// Doubted is since when the source has answered a weak 404, or zero.
	Doubted int64
	// Source is a fingerprint of the source's settings.
	Source uint64
	// Hash is the start of the body's SHA-256.
	Hash      uint64
	Validator string
	// Hold is nil for most records, and is never changed.
	Hold *Hold
	Body []byte
	// Packed is the body in a form of its kind's own. It may stand in for Body.
	Packed []byte
}

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	encoder = newEncoder()
	// Neither constructor can fail with its options.
	decoder, _ = zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true))
)

// newEncoder returns an encoder that has been used once. Its first use makes a
// channel, which would otherwise belong to the synctest bubble of whichever of a
// user's tests came first.
func newEncoder() *zstd.Encoder {
	e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false), zstd.WithSingleSegment(true),
		zstd.WithWindowSize(1<<18), zstd.WithLowerEncoderMem(true), zstd.WithEncoderConcurrency(min(runtime.GOMAXPROCS(0), 8)))
	e.EncodeAll([]byte{0}, nil)
	return e
}

// Encode returns the stored form of r, without its packed form.
func Encode(r *Record) []byte { return EncodePacked(r, 0) }

// EncodePacked also stores r.Packed, as made by the packing with that id. Zero
// is none.
func EncodePacked(r *Record, packing uint64) []byte {
	packed := packing != 0 && r.Packed != nil && len(r.Body) > 0
	flags := flag(flagCompressed, packed || len(r.Body) > compressAbove) | flag(flagPacked, packed) | flag(flagPublished, r.Published) |
		flag(flagLocal, r.Local) | flag(flagPurged, r.Purged) | flag(flagFinal, r.Final) | flag(flagAnnounced, r.Announced)
	validator := r.Validator
	if r.Hold != nil {
		validator, flags = r.Hold.text(), flags|flagHeld
	}
	if r.Private {
		validator += privateMark
	}
	be := binary.BigEndian
	b := make([]byte, 0, fixedSize+len(validator)+min(len(r.Body), compressAbove+len(r.Body)/4)+2*packedFraming+len(r.Packed))
	b = append(b, magic...)
	b = be.AppendUint16(b, Format)
	b = be.AppendUint16(b, r.Schema)
	b = be.AppendUint64(b, r.Revision)
	b = be.AppendUint32(b, crc32.Checksum(b, castagnoli))
	b = be.AppendUint64(b, uint64(r.Checked))
	b = append(b, 0, 0, 0, 0, byte(r.State), flags)
	for _, n := range [...]uint64{r.Version, uint64(r.Written), uint64(r.Doubted), r.Source, r.Hash} {
		b = be.AppendUint64(b, n)
	}
	b = be.AppendUint16(b, uint16(len(validator)))
	b = append(b, validator...)
	if flags&flagCompressed != 0 {
		b = encoder.EncodeAll(r.Body, b)
	} else {
		b = append(b, r.Body...)
	}
	if packed {
		b = binary.LittleEndian.AppendUint32(b, skippableMagic)
		b = binary.LittleEndian.AppendUint32(b, uint32(8+len(r.Packed)+4))
		b = be.AppendUint32(append(be.AppendUint64(b, packing), r.Packed...), uint32(len(r.Packed)))
	}
	be.PutUint32(b[HeadSize:], crc32.Checksum(b[HeadSize+4:], castagnoli))
	return b
}

func flag(bit byte, set bool) byte {
	if set {
		return bit
	}
	return 0
}

// ReadHead reads the first [HeadSize] bytes of a value. With [ErrNewer], the
// revision is still valid.
func ReadHead(b []byte) (Head, error) {
	be := binary.BigEndian
	if len(b) < stableSize || string(b[:4]) != magic || be.Uint32(b[16:]) != crc32.Checksum(b[:16], castagnoli) {
		return Head{}, ErrCorrupt
	}
	h := Head{Schema: be.Uint16(b[6:]), Revision: be.Uint64(b[8:])}
	switch format := be.Uint16(b[4:]); {
	case format > Format:
		return h, ErrNewer
	case format < Format || len(b) < HeadSize:
		return Head{}, ErrCorrupt
	}
	h.Checked = int64(be.Uint64(b[stableSize:]))
	return h, nil
}

// Check is [ReadHead] for a whole value, whose checksum it verifies too.
func Check(b []byte) (Head, error) {
	h, err := ReadHead(b)
	if err != nil {
		return h, err
	}
	if len(b) < fixedSize || binary.BigEndian.Uint32(b[HeadSize:]) != crc32.Checksum(b[HeadSize+4:], castagnoli) {
		return Head{}, ErrCorrupt
	}
	return h, nil
}

// Decode reads a value whose body unpacks to at most maxBody bytes. The
// record does not refer to b.
func Decode(b []byte, maxBody int64) (Record, error) { return DecodePacked(b, maxBody, 0) }

// DecodePacked is Decode, but if the value has a form made by the packing with
// that id, it returns that in place of the body, and decompresses nothing.
func DecodePacked(b []byte, maxBody int64, packing uint64) (Record, error) {
	h, err := Check(b)
	if err != nil {
		return Record{Head: h}, err
	}
	be := binary.BigEndian
	flags, end := b[33], fixedSize+int(be.Uint16(b[74:]))
	if State(b[32]) > Cleared || end > len(b) {
		return Record{Head: h}, ErrCorrupt
	}
	body, packed, err := content(b[end:], flags, maxBody, packing)
	if err != nil {
		return Record{Head: h}, err
	}
	r := Record{
		Head:      h,
		State:     State(b[32]),
		Published: flags&flagPublished != 0,
		Local:     flags&flagLocal != 0,
		Purged:    flags&flagPurged != 0,
		Announced: flags&flagAnnounced != 0,
		Final:     flags&flagFinal != 0,
		Version:   be.Uint64(b[34:]),
		Written:   int64(be.Uint64(b[42:])),
		Doubted:   int64(be.Uint64(b[50:])),
		Source:    be.Uint64(b[58:]),
		Hash:      be.Uint64(b[66:]),
		Validator: string(b[fixedSize:end]),
		Body:      body,
		Packed:    packed,
	}
	r.Validator, r.Private = strings.CutSuffix(r.Validator, privateMark)
	if flags&flagHeld != 0 {
		r.Hold, err = parseHold(r.Validator)
		r.Validator = ""
	}
	return r, err
}

// content returns a copy of either the body or its packed form.
func content(b []byte, flags byte, maxBody int64, packing uint64) (body, packed []byte, err error) {
	size := uint64(len(b))
	if flags&flagCompressed != 0 {
		var frame zstd.Header
		if frame.Decode(b) != nil || !frame.HasFCS {
			return nil, nil, ErrCorrupt
		}
		size = frame.FrameContentSize
	}
	switch {
	case size > uint64(maxBody):
		return nil, nil, fmt.Errorf("stored document of %d bytes is over the limit of %d (max_document)", size, maxBody)
	case flags&flagCompressed == 0:
		return append([]byte(nil), b...), nil, nil
	case flags&flagPacked != 0 && packing != 0:
		end := len(b) - 4
		start := int64(end) - int64(binary.BigEndian.Uint32(b[end:]))
		if start < packedFraming {
			return nil, nil, ErrCorrupt
		}
		if binary.BigEndian.Uint64(b[start-8:]) == packing {
			return nil, bytes.Clone(b[start:end]), nil
		}
	}
	if body, err = decoder.DecodeAll(b, make([]byte, 0, size)); err != nil {
		return nil, nil, fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	return body, nil, nil
}

// Supersedes reports whether next may overwrite stored: yes if stored is
// corrupt or earlier, never if a later release wrote it.
func Supersedes(next, stored []byte) bool {
	old, err := Check(stored)
	if err != nil {
		return errors.Is(err, ErrCorrupt)
	}
	h, err := ReadHead(next)
	return err == nil && h.Schema >= old.Schema && h.After(old)
}
