package pickle

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"runtime"
	"strings"
	"testing"
)

// A sample was written by Python, with testdata/make.py.
type sample struct{ Name, Hex, JSON string }

func samples(tb testing.TB) (all []sample) {
	data, err := os.ReadFile("testdata/samples.json")
	if err == nil {
		err = json.Unmarshal(data, &all)
	}
	if err != nil || len(all) == 0 {
		tb.Fatalf("%d samples: %v", len(all), err)
	}
	return all
}

func (s sample) pickle() []byte {
	data, _ := hex.DecodeString(s.Hex)
	return data
}

func toJSON(pickle []byte) ([]byte, error) {
	value, err := Parse(pickle)
	if err != nil {
		return nil, err
	}
	return value.JSON(16 << 20)
}

func TestReadsWhatPythonWrites(t *testing.T) {
	for _, s := range samples(t) {
		got, err := toJSON(s.pickle())
		if refuse := s.JSON == ""; refuse != (err != nil) || string(got) != s.JSON {
			t.Errorf("%s: got %s, %v; want %q", s.Name, got, err, s.JSON)
		}
	}
}

func TestRefusesEveryTruncation(t *testing.T) {
	for _, s := range samples(t) {
		whole := s.pickle()
		for n := range whole {
			if _, err := Parse(whole[:n]); err == nil {
				t.Fatalf("%s: accepted the first %d of %d bytes", s.Name, n, len(whole))
			}
		}
	}
}

var hostile = map[string]string{
	"a string that claims 4 GiB":    "\x80\x04X\xff\xff\xff\xffa.",
	"a string that claims 8 EiB":    "\x80\x04\x8d\xff\xff\xff\xff\xff\xff\xff\x7fa.",
	"a frame that claims 8 EiB":     "\x80\x04\x95\xff\xff\xff\xff\xff\xff\xff\x7f",
	"a reference to nothing":        "\x80\x04j\xff\xff\xff\x7f.",
	"an append to a constant":       "\x80\x04NNa.",
	"an append from below the mark": "\x80\x04]N(ae.",
	"a key with no value":           "\x80\x04}(Nu.",
	"protocol 0":                    "Vtext\n.",
}

func TestRefusesHostilePicklesCheaply(t *testing.T) {
	for name, pickle := range hostile {
		if _, err := checkedJSON(t, []byte(pickle)); err == nil {
			t.Errorf("accepted %s", name)
		}
	}
	for _, s := range samples(t) {
		_, _ = checkedJSON(t, s.pickle())
	}
	if _, err := Parse([]byte("\x80\x04](" + strings.Repeat("N", maxCells) + "e.")); err == nil {
		t.Error("accepted more values than the bound")
	}
}

func TestJSONKeepsToTheCallersLimit(t *testing.T) {
	value, err := Parse([]byte("\x80\x04]\x8c\x03abca."))
	if err != nil {
		t.Fatal(err)
	}
	if got, err := value.JSON(7); string(got) != `["abc"]` {
		t.Errorf("at the limit: %s, %v", got, err)
	}
	if _, err := value.JSON(6); err == nil {
		t.Error("wrote past the limit")
	}
}

// checkedJSON fails the test if reading allocates out of proportion to the input.
func checkedJSON(t *testing.T, pickle []byte) ([]byte, error) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	out, err := toJSON(pickle)
	runtime.ReadMemStats(&after)
	if used, limit := after.TotalAlloc-before.TotalAlloc, uint64(256<<10+1024*len(pickle)); used > limit {
		t.Errorf("%d bytes of pickle allocated %d", len(pickle), used)
	}
	return out, err
}

func FuzzParse(f *testing.F) {
	for _, s := range samples(f) {
		f.Add(s.pickle())
	}
	for _, pickle := range hostile {
		f.Add([]byte(pickle))
	}
	f.Fuzz(func(t *testing.T, pickle []byte) {
		if out, err := checkedJSON(t, pickle); err == nil && !json.Valid(out) {
			t.Errorf("wrote invalid JSON: %q", out)
		}
	})
}
