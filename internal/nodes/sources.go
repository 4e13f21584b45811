package nodes

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/configshield/configshield/internal/wire"
)

// ErrSourceClash means that running nodes share a prefix and not a source, as staging and
// live do when they are given one Redis.
var ErrSourceClash = errors.New("two sources share one prefix")

// MendSourceClash is the remedy for it.
const MendSourceClash = "Give each deployment its own `prefix`. If both sources have the same documents, as replicas do, " +
	"give all nodes the same `source_id`. If the source is being changed, this ends with the roll-out."

// maxRivalsNamed bounds a message.
const maxRivalsNamed = 3

// sourceMark is never empty, since a report without one says nothing of its source.
func sourceMark(source string) string {
	sum := sha256.Sum256([]byte(source))
	return hex.EncodeToString(sum[:4])
}

// CheckSources returns [ErrSourceClash] if a node was last seen running with another source
// than this one's. A document that is published then would be served by both deployments.
func (l *List) CheckSources() error {
	var rivals []string
	for _, n := range l.current().running() {
		if n.Source != "" && n.Source != l.source {
			rivals = append(rivals, n.name)
		}
	}
	if rivals == nil {
		return nil
	}
	slices.Sort(rivals)
	return fmt.Errorf("%w: this node's source differs from that of %s, under %s in Redis",
		ErrSourceClash, strings.Join(rivals[:min(len(rivals), maxRivalsNamed)], ", "), l.opts.Prefix)
}

func (l *List) sourceFaults() []wire.Fault {
	err := l.CheckSources()
	if err == nil {
		return nil
	}
	return []wire.Fault{{Part: "prefix", Remedy: MendSourceClash,
		Detail: fmt.Sprintf("There is a clash: %v. Each node serves its own source's documents, and the other's only while its own cannot answer. Publishing is refused.", err)}}
}
