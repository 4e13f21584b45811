package jsondoc

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/configshield/configshield/hypercache"
)

var spellings = []struct{ name, in, want string }{
	{"white space", " {\n\t\"a\" : [ 1 , { } , [ ] ] }\n", `{"a":[1,{},[]]}`},
	{"key order", `{"b":[{"d":1,"c":{"f":0,"e":0}},{"y":1,"x":2}],"a":{"z":null,"":true}}`, `{"a":{"":true,"z":null},"b":[{"c":{"e":0,"f":0},"d":1},{"x":2,"y":1}]}`},
	{"order of escaped keys", `{"😀":1,"\uffff":2,"\u0062":3,"a":4,"\n":5,"!":6}`, "{\"\\n\":5,\"!\":6,\"a\":4,\"b\":3,\"\uffff\":2,\"😀\":1}"},
	{"numbers", `[9007199254740993,1.0,-0,1E400,0.10000000000000000001]`, `[9007199254740993,1.0,-0,1E400,0.10000000000000000001]`},
	{"needless escapes", `["\u00f6\u00F6ö","\/","\ud83d\ude00","\u003c/script>&","\u2028"]`, "[\"ööö\",\"/\",\"😀\",\"</script>&\",\"\u2028\"]"},
	{"needed escapes", `"\u0022\u005c\u0008\u000c\u000a\u000d\u0009\u001F\u0000"`, `"\"\\\b\f\n\r\t\u001f\u0000"`},
	{"lone surrogates", `{"\uDC00":"\uD83Dx\ud83d\u0041","\ud800":"\ude00\ud83d"}`, `{"\ud800":"\ude00\ud83d","\udc00":"\ud83dx\ud83dA"}`},
	{"text next to the surrogates", `"\n퟿한\\ud800"`, `"\n퟿한\\ud800"`},
	{"a bare value", `7`, `7`},
	{"nesting at the limit", nested(MaxDepth), nested(MaxDepth)},
}

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

func TestEverySpellingGivesTheSameBytes(t *testing.T) {
	for _, tc := range spellings {
		t.Run(tc.name, func(t *testing.T) {
			eachWayToSave(t, tc.in, func(how string, raw []byte) {
				if got, err := Canonical(raw); string(got) != tc.want {
					t.Errorf("%s: got %s, %v; want %s", how, got, err, tc.want)
				}
			})
		})
	}
}

// eachWayToSave calls check with text in each encoding and with each line end.
func eachWayToSave(t *testing.T, text string, check func(how string, raw []byte)) {
	t.Helper()
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8":    unicode.UTF8,
		"UTF-16LE": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE": utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM),
		"UTF-32BE": utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
	} {
		for _, mark := range []string{"", byteOrderMark, byteOrderMark + byteOrderMark} {
			for _, end := range []string{"\n", "\r\n", "\r"} {
				raw, err := enc.NewEncoder().Bytes([]byte(mark + strings.ReplaceAll(text, "\n", end)))
				if err != nil {
					t.Fatal(err)
				}
				check(fmt.Sprintf("%s, mark %q, line end %q", name, mark, end), raw)
			}
		}
	}
}

var faults = []struct{ name, in, want string }{
	{"empty", "", "line 1, column 1: the document is empty"},
	{"blank", " \n", "line 1, column 1: the document is empty"},
	{"half saved", "{\n\"ö😀\": \"hunter2", "line 2, column 15: the document ends too soon"},
	{"two documents", "{}\n{}", "line 2, column 1: more text follows"},
	{"HTML", "\n<!DOCTYPE html><title>hunter2", "line 2, column 1: this looks like an HTML page"},
	{"line comment", "{\n  // hunter2\n}", "line 2, column 3: JSON allows no comments"},
	{"block comment", `{"a":1 /* hunter2 */}`, "line 1, column 8: JSON allows no comments"},
	{"comment after a comma", "[1, // hunter2\n2]", "line 1, column 5: JSON allows no comments"},
	{"last comment", "{} # hunter2", "line 1, column 4: JSON allows no comments"},
	{"trailing comma in an object", "{\"a\":1,\n}", "line 1, column 7: JSON allows no trailing comma"},
	{"trailing comma in an array", "[1,]", "line 1, column 3: JSON allows no trailing comma"},
	{"smart quotes", `{"a":“hunter2”}`, "line 1, column 6: smart quote"},
	{"closing smart quote", `{"a":"hunter2”,"b":1}`, "smart quote earlier on this line"},
	{"single quotes", `{'a':1}`, "line 1, column 2: single quote"},
	{"no-break space", "{\n\u00a0\"a\":1}", "line 2, column 1: invisible character U+00A0"},
	{"merge conflict", "{\n<<<<<<< HEAD\n", "line 2, column 1: an unresolved merge conflict"},
	{"code fence", "```json\n{}\n```", "line 1, column 1: a Markdown code fence"},
	{"NaN", `[NaN]`, "line 1, column 2: JSON has no NaN"},
	{"Windows path", `["C:\users\hunter2"]`, "line 1, column 5: invalid escape"},
	{"missing comma", "{\"a\":1\n \"hunter2\":2}", "line 2, column 2: invalid character '\"'"},
	{"bare word", `{"a":hunter2}`, "line 1, column 6: invalid character 'h'"},
	{"key that is no string", `{["hunter2"]:1}`, "line 1, column 2: "},
	{"duplicate key", "{\"a\":\"hunter2\",\"b\":0,\n\"\\u0061\":2}", `line 2, column 1: duplicate key "a"`},
	{"zeros after a crash", "{\"a\":\x00\x00\x00", "line 1, column 6: NUL byte"},
	{"too deep", nested(MaxDepth + 1), "line 1, column 513: nested more than 512 levels deep"},
}

func TestAFaultIsNamedWhereTheEditorShowsIt(t *testing.T) {
	for _, tc := range faults {
		t.Run(tc.name, func(t *testing.T) {
			eachWayToSave(t, tc.in, func(_ string, raw []byte) { wantRefusal(t, raw, tc.want) })
		})
	}
}

func TestBadEncodingIsRefusedRatherThanGuessed(t *testing.T) {
	for raw, want := range map[string]string{
		"{\n\"a\":\"K\xf6ln\"}":               "line 2, column 7: byte 0xF6 is not UTF-8",
		"\"\xed\xa0\x80\"":                    "save the file as UTF-8",
		"<html>K\xf6ln":                       "HTML page",
		"\"K\xc3":                             "line 1, column 3: the document ends too soon",
		"\xff\xfe1\x002":                      "line 1, column 2: the document ends too soon",
		"\xff\xfe\"\x00\x3d\xd8\"\x00":        "line 1, column 2: invalid UTF-16",
		"\x00\x00\x00\"\xff\xff\xff\xff":      "line 1, column 2: invalid UTF-32",
		"\x1f\x8b\x08\x00":                    "gzip",
		string(make([]byte, 4096)):            "line 1, column 1: NUL byte",
		strings.Repeat(`{"a":`, 100*MaxDepth): "nested more than",
	} {
		wantRefusal(t, []byte(raw), want)
	}
}

func TestADocumentCutOffAnywhereIsCalledHalfSaved(t *testing.T) {
	const whole = `{"b": [true, null, -1.5e3], "a": "ö\ud83d\ude00\n"}`
	for n := 1; n < len(whole); n++ {
		wantRefusal(t, []byte(whole[:n]), "half saved")
	}
}

func wantRefusal(t *testing.T, raw []byte, want string) {
	t.Helper()
	_, err := Canonical(raw)
	if !errors.Is(err, hypercache.ErrInvalidDocument) || !strings.Contains(err.Error(), want) {
		t.Fatalf("%.80q: got %v, want %q", raw, err, want)
	}
	if strings.Contains(err.Error(), "hun") {
		t.Fatalf("the error quotes the document: %v", err)
	}
}

func TestAnEditedObjectStaysCanonical(t *testing.T) {
	const doc = `{"\n":1,"drop":2,"n":9007199254740993,"\ud800":{"k":"<\udc00"}}`
	o, err := ParseObject([]byte(doc))
	if err != nil {
		t.Fatal(err)
	}
	delete(o, "drop")
	o["b"], o["c"] = json.RawMessage("false"), nil
	const want = `{"\n":1,"b":false,"c":null,"n":9007199254740993,"\ud800":{"k":"<\udc00"}}`
	if got := o.Bytes(); string(got) != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestOnlyAnObjectParsesAsOne(t *testing.T) {
	for _, in := range []string{"", "null", "[]", `"{}"`, `{"a":`, `{"a":1`} {
		if _, err := ParseObject([]byte(in)); !errors.Is(err, hypercache.ErrInvalidDocument) {
			t.Errorf("%q: got %v", in, err)
		}
	}
}

func FuzzCanonical(f *testing.F) {
	for _, tc := range append(spellings, faults...) {
		f.Add([]byte(tc.in))
	}
	f.Add([]byte("\xff\xfe[\x00]\x00"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		before := bytes.Clone(raw)
		got, err := Canonical(raw)
		if !bytes.Equal(raw, before) {
			t.Fatal("the input was changed")
		}
		plain := json.Valid(raw) && utf8.Valid(raw)
		if err != nil {
			ourRule := strings.Contains(err.Error(), "duplicate key") || strings.Contains(err.Error(), "nested more")
			if !errors.Is(err, hypercache.ErrInvalidDocument) || (plain && !ourRule) {
				t.Fatal(err)
			}
			return
		}
		if again, err := Canonical(got); !bytes.Equal(again, got) {
			t.Fatalf("%s became %s, %v", got, again, err)
		}
		if o, err := ParseObject(got); got[0] == '{' && !bytes.Equal(o.Bytes(), got) {
			t.Fatalf("%s was written back as %s, %v", got, o.Bytes(), err)
		}
		text, _ := toUTF8(raw)
		if !json.Valid(text) {
			t.Fatalf("accepted %q", text)
		}
		// encoding/json merges keys that differ only in lone surrogates, in an
		// order that sorting changes.
		if !bytes.Contains(got, []byte(`\ud`)) && !reflect.DeepEqual(decode(t, text), decode(t, got)) {
			t.Fatalf("%s does not mean %s", got, text)
		}
	})
}

func decode(t *testing.T, text []byte) (v any) {
	t.Helper()
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	if err := dec.Decode(&v); err != nil {
		t.Fatal(err)
	}
	return v
}

// Bytes per second should not fall with size or depth.
func BenchmarkCanonical(b *testing.B) {
	const flag = `{"key": "new-checkout", "id": 1234, "active": true, "filters": {"rollout": 50, "groups": ["Köln", "a\nb"]}}`
	flags := func(n int) string { return "[" + strings.Repeat(flag+",\n", n-1) + flag + "]" }
	const depth = MaxDepth - 4
	for _, bc := range []struct{ name, in string }{
		{"2KB", flags(20)},
		{"1MB", flags(10_000)},
		{"10MB", flags(100_000)},
		{"10MB-deep", strings.Repeat(`{"b":`, depth) + flags(100_000) + strings.Repeat(`,"a":0}`, depth)},
	} {
		b.Run(bc.name, func(b *testing.B) {
			raw := []byte(bc.in)
			b.SetBytes(int64(len(raw)))
			b.ReportAllocs()
			for b.Loop() {
				if _, err := Canonical(raw); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
