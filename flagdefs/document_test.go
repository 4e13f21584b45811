package flagdefs

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/jsondoc"
)

type serviceDocument struct {
	Flags    []struct{ ID int }
	Metadata struct {
		Stages     [][]int          `json:"dependency_stages"`
		Missing    []int            `json:"flags_with_missing_deps"`
		Transitive map[string][]int `json:"transitive_deps"`
	} `json:"evaluation_metadata"`
}

func flagJSON(id int, extra string, needs ...int) string {
	var properties []string
	for _, need := range needs {
		properties = append(properties, fmt.Sprintf(`{"type":"flag","key":"%d"}`, need))
	}
	return fmt.Sprintf(`{"id":%d,%s"filters":{"groups":[{"properties":[%s]}]}}`, id, extra, strings.Join(properties, ","))
}

func documentOf(flags ...string) []byte {
	return []byte(`{"flags":[` + strings.Join(flags, ",") + `]}`)
}

func chain(length int) []byte {
	flags := []string{flagJSON(1, "")}
	for id := 2; id <= length; id++ {
		flags = append(flags, flagJSON(id, "", id-1))
	}
	return documentOf(flags...)
}

func TestServiceDocumentGetsEvaluationMetadata(t *testing.T) {
	got, err := normalize(Service, documentOf(
		flagJSON(10, "", 2, 1, 2), flagJSON(2, "", 1), `{"id":1,"filters":null}`,
		flagJSON(3, `"active":false,`, 99),
		flagJSON(4, `"deleted":true,`), flagJSON(5, `"has_encrypted_payloads":true,`),
		flagJSON(6, "", 4), flagJSON(7, "", 6),
		flagJSON(20, "", 21), flagJSON(21, "", 20), flagJSON(22, "", 20, 1), flagJSON(23, "", 23),
		`{"id":30,"filters":{"groups":[{"properties":null},{"properties":[{"type":"flag","key":1},{"type":"person","key":"2"},{"type":"flag","key":"name"}]}]}}`,
	), 1<<20)
	if err != nil {
		t.Fatal(err)
	}
	want := `{"evaluation_metadata":{"dependency_stages":[[1,3,6],[2,7,30],[10]],"flags_with_missing_deps":[6,7,20,21,22,23],` +
		`"transitive_deps":{"1":[],"10":[1,2],"2":[1],"20":[],"21":[],"22":[],"23":[],"3":[],"30":[1],"6":[],"7":[6]}},"flags":[`
	if !strings.HasPrefix(string(got), want) || strings.Contains(string(got), `"id":4`) || strings.Contains(string(got), `"id":5`) {
		t.Errorf("got  %s\nwant %s…", got, want)
	}
	if again, err := normalize(Service, got, 1<<20); string(again) != string(got) {
		t.Errorf("publishing the result again gives %s, %v", again, err)
	}
	if canonical, _ := jsondoc.Canonical(got); string(canonical) != string(got) {
		t.Error("the result is not canonical")
	}
}

func TestMetadataAgreesWithAPlainSearch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id := rapid.IntRange(1, 14)
		needs := rapid.MapOfN(id, rapid.SliceOfN(id, 0, 2), 0, 14).Draw(t, "needs")
		reach := func(from int) map[int]bool {
			found := make(map[int]bool)
			for queue := slices.Clone(needs[from]); len(queue) > 0; queue = queue[1:] {
				if !found[queue[0]] {
					found[queue[0]], queue = true, append(queue, needs[queue[0]]...)
				}
			}
			return found
		}
		var stageOf func(int) int
		stageOf = func(id int) (stage int) {
			for _, need := range needs[id] {
				if _, exists := needs[need]; exists {
					stage = max(stage, stageOf(need)+1)
				}
			}
			return stage
		}

		var flags []string
		var got, want serviceDocument
		want.Metadata.Stages, want.Metadata.Missing, want.Metadata.Transitive = [][]int{}, []int{}, map[string][]int{}
		for _, id := range slices.Sorted(maps.Keys(needs)) {
			flags = append(flags, flagJSON(id, "", needs[id]...))
			closure, cyclic, absent := []int{}, false, false
			for _, need := range slices.Sorted(maps.Keys(reach(id))) {
				if _, exists := needs[need]; exists {
					closure, cyclic = append(closure, need), cyclic || reach(need)[need]
				} else {
					absent = true
				}
			}
			if cyclic || absent {
				want.Metadata.Missing = append(want.Metadata.Missing, id)
			}
			want.Metadata.Transitive[strconv.Itoa(id)] = []int{}
			if !cyclic {
				want.Metadata.Transitive[strconv.Itoa(id)] = closure
				stage := stageOf(id)
				for len(want.Metadata.Stages) <= stage {
					want.Metadata.Stages = append(want.Metadata.Stages, nil)
				}
				want.Metadata.Stages[stage] = append(want.Metadata.Stages[stage], id)
			}
		}
		body, err := normalize(Service, documentOf(flags...), 1<<20)
		if err == nil {
			err = json.Unmarshal(body, &got)
		}
		if err != nil || !reflect.DeepEqual(got.Metadata, want.Metadata) {
			t.Fatalf("got %+v, %v\nwant %+v", got.Metadata, err, want.Metadata)
		}
	})
}

func TestChainOfAThousandWorksUpToTheExactLimit(t *testing.T) {
	body, err := normalize(Service, chain(1000), hypercache.DefaultMaxDocument)
	var got serviceDocument
	if err == nil {
		err = json.Unmarshal(body, &got)
	}
	if m := got.Metadata; err != nil || len(m.Stages) != 1000 || len(m.Transitive["1000"]) != 999 || len(m.Missing) != 0 {
		t.Fatalf("%d stages, %d dependencies of the last flag, %v", len(m.Stages), len(m.Transitive["1000"]), err)
	}
	if _, err := normalize(Service, chain(1000), int64(len(body))); err != nil {
		t.Errorf("at the limit: %v", err)
	}
	if _, err := normalize(Service, chain(1000), int64(len(body)-1)); !errors.Is(err, hypercache.ErrTooLarge) {
		t.Errorf("past the limit: %v", err)
	}
}

func TestOversizedMetadataIsRefusedBeforeItIsBuilt(t *testing.T) {
	flags := make([]flag, 50_000) // whose metadata would take 7 GB
	for i := range flags {
		flags[i] = flag{id: int64(i), needs: []int64{int64(i - 1)}}
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := metadata(flags, hypercache.DefaultMaxDocument)
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, hypercache.ErrTooLarge) || used > 3*hypercache.DefaultMaxDocument {
		t.Errorf("allocated %d bytes, %v", used, err)
	}
}

func TestBadFlagsAreRefusedWithTheirPlace(t *testing.T) {
	for body, want := range map[string]string{
		`[]`:                            `"flags" array`,
		`{"flags":{}}`:                  `"flags" array`,
		`{"flags":[{"id":1},{}]}`:       `flags[1] has no "id"`,
		`{"flags":[{"id":1},{"id":1}]}`: "flags[1] has the id 1",
		`{"flags":[{"id":"1"}]}`:        "flags[0].id cannot be this string",
		`{"flags":[7]}`:                 "flags[0] cannot be this number",
		`{"flags":[{"id":1,"filters":{"groups":{}}}]}`: "flags[0].filters.groups cannot be this object",
	} {
		if _, err := normalize(Service, []byte(body), 1<<20); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", body, err, want)
		}
	}
}
