package envelope

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"
	"reflect"
	"testing"
)

func sample(size int) Record {
	return Record{
		Head:      Head{Revision: 1 << 50, Checked: 1 << 49, Schema: 3},
		Published: true, Local: true, Purged: true, Final: true, Announced: true, Version: 7, Written: 8, Doubted: 9, Source: 10, Hash: 11,
		Validator: `"v"`, Body: bytes.Repeat([]byte("x"), size),
	}
}

func TestRecordsSurviveAndLargeOnesShrink(t *testing.T) {
	for _, size := range []int{1, compressAbove, compressAbove + 1, 3 << 20} {
		want := sample(size)
		value := Encode(&want)
		if got, err := Decode(value, int64(size)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%d bytes: not the same record, error %v", size, err)
		}
		if size > compressAbove && len(value) > size/2 {
			t.Errorf("%d bytes are stored in %d", size, len(value))
		}
		if _, err := Decode(value, int64(size-1)); err == nil {
			t.Errorf("%d bytes: decoded past the limit", size)
		}
	}
}

// The samples are what users have stored, and are never changed.
func TestStoredPrivateRecordsStayPrivate(t *testing.T) {
	fetched, held := sample(10), sample(10)
	fetched.Private = true
	held.Private, held.Validator, held.Hold = true, "", &Hold{Pinned: 12, Source: 13}
	for name, want := range map[string]Record{"format-1-private": fetched, "format-1-private-held": held} {
		stored, err := os.ReadFile(filepath.Join("testdata", name))
		if err != nil {
			t.Fatal(err)
		}
		for _, value := range [][]byte{stored, Encode(&want)} {
			if got, err := Decode(value, 10); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s: got %+v, %v", name, got, err)
			}
		}
	}
}

func TestDamageIsNoticed(t *testing.T) {
	r := sample(2000)
	value := Encode(&r)
	for i := range value {
		if _, err := Decode(value[:i], 1<<20); !errors.Is(err, ErrCorrupt) {
			t.Errorf("cut at %d: %v", i, err)
		}
		flipped := bytes.Clone(value)
		flipped[i] ^= 0x10
		if _, err := Decode(flipped, 1<<20); !errors.Is(err, ErrCorrupt) && (i < stableSize || i >= HeadSize) {
			t.Errorf("byte %d flipped: %v", i, err)
		}
	}
}

func TestNewerFormatIsNotTakenForCorrupt(t *testing.T) {
	r := sample(10)
	current := Encode(&r)
	newer := bytes.Clone(current[:stableSize])
	binary.BigEndian.PutUint16(newer[4:], Format+1)
	binary.BigEndian.PutUint64(newer[8:], 1)
	binary.BigEndian.PutUint32(newer[16:], crc32.Checksum(newer[:16], castagnoli))
	if _, err := Decode(newer, 1<<20); !errors.Is(err, ErrNewer) {
		t.Errorf("Decode: %v", err)
	}
	if Supersedes(current, newer) {
		t.Error("a newer release's value would be overwritten")
	}
}

func FuzzDecode(f *testing.F) {
	for _, size := range []int{0, 10, 2000} {
		r := sample(size)
		f.Add(Encode(&r))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		const limit = 1 << 16
		if value = bytes.Clone(value); len(value) >= fixedSize {
			// Mend the checksums, or no mutation would get past them.
			binary.BigEndian.PutUint32(value[16:], crc32.Checksum(value[:16], castagnoli))
			binary.BigEndian.PutUint32(value[HeadSize:], crc32.Checksum(value[HeadSize+4:], castagnoli))
		}
		r, err := Decode(value, limit)
		if err != nil {
			return
		}
		again, err := Decode(Encode(&r), limit)
		if err != nil || len(r.Body) > limit || again.Head != r.Head || !bytes.Equal(again.Body, r.Body) {
			t.Fatalf("decoded %+v, then %+v, %v", r, again, err)
		}
	})
}
