// Package cachetag names the CDN cache tags that replies carry and purges
// remove. Names are hashed because Cloudflare ignores case in tags.
package cachetag

import (
	"crypto/sha256"
	"encoding/hex"
)

// Shield returns the tag of everything that a shield serves.
func Shield(shield string) string { return tag("cs-s-", shield, "") }

// Document returns the tag of one kind of document.
func Document(shield, document string) string { return tag("cs-d-", shield, document) }

// Key returns the tag of one team's documents, of every kind.
func Key(shield, key string) string { return tag("cs-k-", shield, key) }

// Header returns the Cache-Tag value for one document.
func Header(shield, document, key string) string {
	return Shield(shield) + "," + Document(shield, document) + "," + Key(shield, key)
}

func tag(class, shield, name string) string {
	sum := sha256.Sum256([]byte(shield + "\x00" + name))
	return class + hex.EncodeToString(sum[:8])
}
