// Package doctor tries each part of a shield for real, and says what is wrong
// and how to mend it. Its probes write only under the shield's prefix, and are
// removed again. No finding holds a secret.
package doctor

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/envelope"
	"github.com/configshield/configshield/internal/wire"
)

const (
	// checkTimeout bounds a whole check, and callTimeout one call within it.
	checkTimeout = 20 * time.Second
	callTimeout  = 5 * time.Second
	// probeTTL removes a probe from Redis if the check cannot.
	probeTTL = time.Minute
)

// The statuses of a finding. A warning is about something that works, but not as
// well as it should.
const (
	OK      = "ok"
	Warning = "warning"
	Failed  = "failed"
)

// A Finding is one thing that a check has to say about its part. Its detail says
// what is wrong or, if nothing is, what was tried.
type Finding = wire.Check

// A Check tries one part.
type Check struct {
	part string
	// tried is the detail if try finds nothing.
	tried string
	try   func(context.Context) []Finding
}

// Known returns a check of what the caller has found already.
func Known(part string, f Finding) Check {
	return Check{part: part, try: func(context.Context) []Finding { return []Finding{f} }}
}

// Own returns a part's own check, whose error may bring a remedy.
func Own(part string, try func(context.Context) error) Check {
	return Check{part: part, tried: "passed its own check", try: func(ctx context.Context) []Finding {
		err := try(ctx)
		if err == nil {
			return nil
		}
		f, _ := withRemedy(err)
		return []Finding{failed(err.Error(), cmp.Or(f.Remedy, "Check its settings."))}
	}}
}

// Run makes the checks at once, and returns at least one finding for each, in
// their order. It takes at most about 20 seconds.
func Run(ctx context.Context, checks ...Check) []Finding {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	results := make([][]Finding, len(checks))
	var wg sync.WaitGroup
	for i, check := range checks {
		wg.Go(func() {
			findings := check.try(ctx)
			if len(findings) == 0 {
				findings = []Finding{{Status: OK, Detail: check.tried}}
			}
			for n := range findings {
				findings[n].Part = check.part
			}
			results[i] = findings
		})
	}
	wg.Wait()
	return slices.Concat(results...)
}

func failed(detail, mend string) Finding {
	return Finding{Status: Failed, Detail: detail, Remedy: mend}
}

func warning(detail, mend string) Finding {
	return Finding{Status: Warning, Detail: detail, Remedy: mend}
}

// withRemedy returns the finding for an error that brings its own remedy.
func withRemedy(err error) (Finding, bool) {
	if known, ok := errors.AsType[*hypercache.AbilityError](err); ok {
		return failed(known.Error(), known.Remedy), true
	}
	return Finding{}, false
}

// probeKey returns a tier key that no document has.
func probeKey() string { return "doctor/" + rand.Text() }

func probeItem(revision uint64) hypercache.Item {
	record := envelope.Record{Head: envelope.Head{Revision: revision}, Body: []byte("a probe by caddy shield doctor")}
	return hypercache.Item{Value: envelope.Encode(&record), TTL: probeTTL}
}

// cleanUp removes a probe, under a deadline that outlasts the check's.
func cleanUp(ctx context.Context, remove func(context.Context)) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTimeout)
	defer cancel()
	remove(ctx)
}

// networkTrouble explains an error that kept a call from getting any answer.
// setting names what gives the address, and plain and secure its two schemes.
func networkTrouble(err error, setting, plain, secure string) (Finding, bool) {
	var netErr net.Error
	switch {
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return failed(fmt.Sprintf("its TLS certificate is not trusted: %v", err),
			"Trust the authority that signed it with ca_file, use the host name that it was issued for, or renew it."), true
	case errors.As(err, new(tls.RecordHeaderError)), errors.Is(err, http.ErrSchemeMismatch):
		return failed("it does not speak TLS on this port", fmt.Sprintf("Use %s in %s, or the server's TLS port.", plain, setting)), true
	case strings.Contains(err.Error(), "remote error: tls:"): // the type of an alert is not exported
		return failed(fmt.Sprintf("it refuses the TLS handshake: %v", err), "Make the server accept TLS 1.2 or later with no client certificate."), true
	case errors.As(err, new(*net.DNSError)):
		return failed(fmt.Sprintf("its host name does not resolve: %v", err), fmt.Sprintf("Check the host in %s.", setting)), true
	case errors.Is(err, context.DeadlineExceeded), errors.As(err, &netErr) && netErr.Timeout():
		return failed(fmt.Sprintf("it does not answer in time: %v", err), fmt.Sprintf(
			"Check the address in %s and whether it should be %s or %s, any firewall on the way, and the server's load.", setting, plain, secure)), true
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return failed(fmt.Sprintf("it cannot be reached: %v", err), fmt.Sprintf("Start it, or check the host and port in %s.", setting)), true
	}
	return Finding{}, false
}
