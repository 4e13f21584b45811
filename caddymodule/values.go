package caddymodule

import (
	"encoding/json"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"time"

	"github.com/caddyserver/caddy/v2"
	"github.com/dustin/go-humanize"

	"github.com/configshield/configshield/upkeep"
)

// Values are kept as text until a config is provisioned, so that any of them
// can be a placeholder. The empty text stands for the default.
type (
	// A Duration is a text such as "1m30s" or "7d", or a number of nanoseconds.
	Duration string
	// An Interval is a Duration, or "off".
	Interval string
	// A Size is a text such as "256MiB", or a number of bytes.
	Size string
	// A Count is a whole number above zero.
	Count string
	// Copies is a whole number from 0 to 100.
	Copies string
	// A Share is a number above zero and up to one.
	Share string
	// A Secret is a text that the control API never shows.
	Secret string
	// A URL is an address whose credentials and query the control API never shows.
	URL string
)

// A checker is a value that can be malformed.
type checker interface{ check() error }

// UnmarshalJSON implements [json.Unmarshaler].
func (v *Duration) UnmarshalJSON(data []byte) error { return textOrNumber(data, v, "ns") }

// UnmarshalJSON implements [json.Unmarshaler].
func (v *Interval) UnmarshalJSON(data []byte) error { return textOrNumber(data, v, "ns") }

// UnmarshalJSON implements [json.Unmarshaler].
func (v *Size) UnmarshalJSON(data []byte) error { return textOrNumber(data, v, "") }

// UnmarshalJSON implements [json.Unmarshaler].
func (v *Count) UnmarshalJSON(data []byte) error { return textOrNumber(data, v, "") }

// UnmarshalJSON implements [json.Unmarshaler].
func (v *Share) UnmarshalJSON(data []byte) error { return textOrNumber(data, v, "") }

// UnmarshalJSON implements [json.Unmarshaler].
func (v *Copies) UnmarshalJSON(data []byte) error { return textOrNumber(data, v, "") }

func textOrNumber[T ~string](data []byte, v *T, unit string) error {
	var text string
	if json.Unmarshal(data, &text) != nil {
		var number json.Number
		if err := json.Unmarshal(data, &number); err != nil {
			return fmt.Errorf("want a string or a number, not %s", data)
		}
		text = number.String() + unit
	}
	*v = T(text)
	return nil
}

func malformed[T ~string](v T, ok bool, want string) error {
	if ok || v == "" {
		return nil
	}
	return fmt.Errorf("want %s, not %q", want, string(v))
}

func (v Duration) value() time.Duration {
	d, _ := caddy.ParseDuration(string(v))
	return d
}

func (v Duration) check() error {
	return malformed(v, v.value() > 0, "a duration above zero, such as 30s, 5m or 7d")
}

func (v Interval) value() time.Duration {
	if d, err := caddy.ParseDuration(string(v)); v == "off" || err == nil && d == 0 {
		return upkeep.Off
	}
	return max(0, Duration(v).value())
}

func (v Interval) check() error {
	return malformed(v, v.value() != 0, "a duration such as 30s, 5m or 7d, or off")
}

func (v Size) value() int64 {
	if n, err := humanize.ParseBytes(string(v)); err == nil && n < math.MaxInt64/2 {
		return int64(n)
	}
	return 0
}

func (v Size) check() error {
	return malformed(v, v.value() > 0, "a size above zero, such as 512KiB or 256MiB")
}

func (v Count) value() int {
	if n, err := strconv.ParseInt(string(v), 10, 32); err == nil {
		return int(n)
	}
	return 0
}

func (v Count) check() error { return malformed(v, v.value() > 0, "a whole number above zero") }

func (v Copies) value() int { return Count(v).value() }

func (v Copies) check() error {
	return malformed(v, v == "0" || v.value() > 0 && v.value() <= 100, "a whole number from 0 to 100")
}

func (v Share) value() float64 {
	f, _ := strconv.ParseFloat(string(v), 64)
	return f
}

func (v Share) check() error {
	return malformed(v, v.value() > 0 && v.value() <= 1, "a share above 0 and up to 1, such as 0.25")
}

const hidden = "REDACTED"

func (v URL) redacted() string {
	u, err := url.Parse(string(v))
	if err != nil || u.Opaque != "" {
		return hidden
	}
	if u.User != nil {
		u.User = url.User(hidden)
	}
	if u.RawQuery != "" {
		u.RawQuery = hidden
	}
	u.Fragment = ""
	return u.String()
}

// shown returns a secret that is only a placeholder, and a stand-in for any other.
func (v Secret) shown() string {
	if lookups.FindString(string(v)) == string(v) {
		return string(v)
	}
	return "<secret>"
}
