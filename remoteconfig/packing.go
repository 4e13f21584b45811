package remoteconfig

import (
	"encoding/binary"
	"errors"
	"maps"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/jsondoc"
	"github.com/configshield/configshield/internal/reply"
)

// sanitizingRules must change whenever sanitize does, or the layout below, so
// that no node serves a reply which was prepared under other rules.
const sanitizingRules = "config 1"

var configPacking = &hypercache.Packing{ID: sanitizingRules + ", " + reply.Format, Pack: packConfig, Unpack: unpackConfig}

// A packedConfig is the reply that most callers get, and what was taken out of the
// stored config to make it. Its bytes are one for restricted, then domains and
// hidden, each after its length, and then public.
type packedConfig struct {
	restricted bool
	// domains is the list as it was stored, or empty.
	domains []byte
	// hidden is an object of the other private members, or empty. It and public
	// are from [reply.Pack].
	hidden, public []byte
}

var errMalformed = errors.New("malformed packed config")

func packConfig(_ string, body []byte) ([]byte, error) {
	if plainlyPublic(body) {
		return reply.Pack([]byte{0, 0, 0}, body), nil
	}
	s, err := parseStored(body)
	if err != nil {
		return nil, err
	}
	head := []byte{0}
	if s.denied != nil {
		head[0] = 1
	}
	var hidden []byte
	if len(s.hidden) > 0 {
		hidden = reply.Pack(nil, s.hidden.Bytes())
	}
	for _, section := range [][]byte{s.rawDomains, hidden} {
		head = append(binary.AppendUvarint(head, uint64(len(section))), section...)
	}
	return reply.Pack(head, s.public.Bytes()), nil
}

func splitConfig(packed []byte) (p packedConfig, err error) {
	if len(packed) == 0 {
		return p, errMalformed
	}
	p.restricted, p.public = packed[0] == 1, packed[1:]
	for _, section := range [...]*[]byte{&p.domains, &p.hidden} {
		size, n := binary.Uvarint(p.public)
		if n <= 0 || size > uint64(len(p.public)-n) {
			return p, errMalformed
		}
		*section, p.public = p.public[n:][:size], p.public[n:][size:]
	}
	return p, nil
}

// unpackConfig puts the private members back.
func unpackConfig(packed []byte) ([]byte, error) {
	p, err := splitConfig(packed)
	if err != nil {
		return nil, err
	}
	if len(p.domains)+len(p.hidden) == 0 {
		return reply.Unpack(p.public)
	}
	whole := jsondoc.Object{}
	for _, part := range [][]byte{p.public, p.hidden} {
		if len(part) == 0 {
			continue
		}
		plain, err := reply.Unpack(part)
		if err != nil {
			return nil, err
		}
		members, err := jsondoc.ParseObject(plain)
		if err != nil {
			return nil, err
		}
		maps.Copy(whole, members)
	}
	if len(p.domains) > 0 {
		recording, err := jsondoc.ParseObject(whole[memberRecording])
		if err != nil {
			return nil, err
		}
		recording[memberDomains] = p.domains
		whole[memberRecording] = recording.Bytes()
	}
	return whole.Bytes(), nil
}
