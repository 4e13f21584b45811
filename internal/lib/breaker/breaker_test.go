package breaker

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"
)

var errDown = errors.New("down")

func fail(context.Context) error   { return errDown }
func answer(context.Context) error { return nil }

func newBreaker() *Breaker {
	return New(Options{
		Name: "store", Timeout: time.Second, Failures: 3, Rest: time.Minute,
		IsAnswer: func(err error) bool { return err == nil }, Logger: slog.New(slog.DiscardHandler),
	})
}

func TestWhichFailuresOpenIt(t *testing.T) {
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for name, test := range map[string]struct {
		call func(*Breaker) error
		want string
	}{
		"plain":            {func(b *Breaker) error { return b.Do(t.Context(), Call{}, fail) }, "open"},
		"of one subject":   {func(b *Breaker) error { return b.Do(t.Context(), Call{Subject: "a"}, fail) }, "closed"},
		"of a hang-up":     {func(b *Breaker) error { return b.Do(cancelled, Call{}, fail) }, "closed"},
		"past its breaker": {func(b *Breaker) error { return b.Bypass(t.Context(), Call{}, fail) }, "closed"},
		"excused": {func(b *Breaker) error {
			return b.Do(t.Context(), Call{}, func(context.Context) error { return Excuse(errDown) })
		}, "closed"},
	} {
		b := newBreaker()
		for range 10 {
			if err := test.call(b); !errors.Is(err, errDown) {
				t.Errorf("%s: %v does not name the cause", name, err)
			}
		}
		if got := b.State(); got != test.want {
			t.Errorf("%s: %s, want %s", name, got, test.want)
		}
	}
}

func TestTimeoutsOpenItAndAnAnswerAfterItsRestClosesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, began := newBreaker(), time.Now()
		for range 10 {
			_ = b.Do(t.Context(), Call{}, func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() })
		}
		if since, err := b.Failing(); time.Since(began) != 3*time.Second || since.Sub(began) != time.Second || err == nil {
			t.Fatalf("after %v: failing since %v, with %v", time.Since(began), since, err)
		}
		time.Sleep(2 * time.Minute)
		if err := b.Bypass(t.Context(), Call{}, answer); err != nil || !b.Closed() {
			t.Errorf("%v, %s", err, b.State())
		}
	})
}
