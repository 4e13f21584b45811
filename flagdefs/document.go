package flagdefs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/configshield/configshield/internal/jsondoc"
)

// verbatim stands before a body that comes from PostHog, which is stored byte
// for byte. Normalize cannot otherwise tell it from a published one, and no
// JSON text begins like this.
const verbatim = "\x00="

// normalize returns the stored form of one of the three flag documents.
func normalize(name string, body []byte, maxSize int64) ([]byte, error) {
	body, relayed := bytes.CutPrefix(body, []byte(verbatim))
	canonical, err := jsondoc.Canonical(body)
	if err != nil {
		return nil, err
	}
	document, err := jsondoc.ParseObject(canonical)
	if err != nil || !bytes.HasPrefix(document["flags"], []byte("[")) {
		return nil, errors.New(`expected a JSON object with a "flags" array`)
	}
	switch {
	case relayed:
		return body, nil
	case name != Service:
		return canonical, nil
	}

	var all []json.RawMessage
	if err := json.Unmarshal(document["flags"], &all); err != nil {
		return nil, err
	}
	kept, flags, err := evaluable(all)
	if err != nil {
		return nil, err
	}
	document["flags"] = append(append([]byte("["), bytes.Join(kept, []byte(","))...), ']')
	document["evaluation_metadata"] = nil
	room := maxSize - int64(len(document.Bytes())-len("null"))
	if document["evaluation_metadata"], err = metadata(flags, room); err != nil {
		return nil, fmt.Errorf("%w: with evaluation_metadata it would pass max_document, %d bytes", err, maxSize)
	}
	return document.Bytes(), nil
}

// definition is what matters here of a flag.
type definition struct {
	ID        *int64 `json:"id"`
	Active    *bool  `json:"active"`
	Deleted   bool   `json:"deleted"`
	Encrypted bool   `json:"has_encrypted_payloads"`
	Filters   struct {
		Groups []struct {
			Properties []struct {
				Type string          `json:"type"`
				Key  json.RawMessage `json:"key"`
			} `json:"properties"`
		} `json:"groups"`
	} `json:"filters"`
}

// evaluable returns the flags that are neither deleted nor encrypted, as they
// were written and as nodes of a graph.
func evaluable(all []json.RawMessage) (kept [][]byte, flags []flag, err error) {
	seen := make(map[int64]bool)
	for i, raw := range all {
		var d definition
		if wrong, ok := errors.AsType[*json.UnmarshalTypeError](json.Unmarshal(raw, &d)); ok {
			what, _, _ := strings.Cut(wrong.Value, " ")
			return nil, nil, fmt.Errorf("%s cannot be this %s", strings.TrimSuffix(fmt.Sprintf("flags[%d].%s", i, wrong.Field), "."), what)
		}
		switch {
		case d.Deleted || d.Encrypted:
			continue
		case d.ID == nil:
			return nil, nil, fmt.Errorf(`flags[%d] has no "id"`, i)
		case seen[*d.ID]:
			return nil, nil, fmt.Errorf("flags[%d] has the id %d, as an earlier flag does", i, *d.ID)
		}
		seen[*d.ID] = true
		kept, flags = append(kept, raw), append(flags, flag{id: *d.ID, needs: d.dependencies()})
	}
	return kept, flags, nil
}

// dependencies passes over a key that is no id, as PostHog does.
func (d *definition) dependencies() (ids []int64) {
	if d.Active != nil && !*d.Active {
		return nil
	}
	for _, group := range d.Filters.Groups {
		for _, property := range group.Properties {
			if property.Type != "flag" {
				continue
			}
			if id, err := strconv.ParseInt(string(bytes.Trim(property.Key, `" `)), 10, 64); err == nil {
				ids = append(ids, id)
			}
		}
	}
	return ids
}
