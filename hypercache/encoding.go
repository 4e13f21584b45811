package hypercache

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/configshield/configshield/hypercache/internal/rules"
	"github.com/configshield/configshield/internal/envelope"
)

// fromBody checks a body from outside and returns it as a record.
func (c *Collection) fromBody(key string, body []byte) (r envelope.Record, err error) {
	defer func() { err = asInvalid(err) }()
	defer recoverInto(&err)
	limit := c.store.opts.MaxDocument
	if c.kind.Normalize != nil && int64(len(body)) <= limit {
		if body, err = c.kind.Normalize(key, body); err != nil {
			return r, err
		}
	}
	if int64(len(body)) > limit {
		return r, fmt.Errorf("%w: over max_document, %d bytes", ErrTooLarge, limit)
	}
	// The copy has no spare capacity, and its owner cannot change it.
	return envelope.Record{Body: append([]byte(nil), body...), Hash: hashOf(body)}, nil
}

// fromStored reads a stored value and brings its body up to the current schema.
func (c *Collection) fromStored(value []byte) (r envelope.Record, err error) {
	defer recoverInto(&err)
	r, err = envelope.Decode(value, c.store.opts.MaxDocument)
	if r.Schema > c.schema() {
		return r, envelope.ErrNewer
	}
	if err != nil {
		return r, err
	}
	if r.State == envelope.Document && r.Schema < c.schema() {
		for step, migrate := range c.kind.Migrations[r.Schema:] {
			if r.Body, err = migrate(r.Body); err != nil {
				return r, fmt.Errorf("migration %d: %w", int(r.Schema)+step+1, err)
			}
		}
		r.Hash = hashOf(r.Body)
	}
	r.Schema = c.schema()
	return r, nil
}

// toItem returns r as tiers take it.
func (c *Collection) toItem(r *envelope.Record) Item {
	item := Item{Value: envelope.Encode(r), Renewable: c.renewable(r)}
	if expiry := c.policy.Expiry(r); expiry != rules.Never {
		item.TTL = max(time.Millisecond, time.Duration(expiry-c.store.clock.Now())*time.Microsecond)
	}
	return item
}

func (c *Collection) renewable(r *envelope.Record) bool {
	return r.State == envelope.Document && c.Renewable()
}

// decode makes e's value from its body, unless that is done.
func (c *Collection) decode(key string, e *entry) (err error) {
	if e.decoded || e.State != envelope.Document {
		return nil
	}
	defer func() { e.decoded, err = err == nil, asInvalid(err) }()
	defer recoverInto(&err)
	e.size = 2 * len(e.Body)
	if e.value, err = c.kind.Decode(key, e.Body); err == nil && c.kind.Size != nil {
		e.size = c.kind.Size(e.value)
	}
	return err
}

func hashOf(body []byte) uint64 {
	sum := sha256.Sum256(body)
	return binary.BigEndian.Uint64(sum[:])
}

func asInvalid(err error) error {
	if err == nil || errors.Is(err, ErrInvalidDocument) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrInvalidDocument, err)
}

// recoverInto turns a panic in the user's code into an error.
func recoverInto(err *error) {
	if v := recover(); v != nil {
		*err = fmt.Errorf("panic: %v", v)
	}
}
