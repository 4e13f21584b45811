package cloudflare

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Purge is the body of a call, which must use one of its fields.
type Purge struct {
	Tags       []string `json:"tags"`
	Files      []File   `json:"files"`
	Hosts      []string `json:"hosts"`
	Prefixes   []string `json:"prefixes"`
	Everything bool     `json:"purge_everything"`
}

// A File is a URL, with the request headers of the copy that is meant.
type File struct {
	URL     string            `json:"url"`
	Headers map[string]string `json:"headers"`
}

// UnmarshalJSON also accepts a bare URL.
func (f *File) UnmarshalJSON(data []byte) error {
	if json.Unmarshal(data, &f.URL) == nil {
		return nil
	}
	type plain File
	return json.Unmarshal(data, (*plain)(f))
}

func (p Purge) items() []string {
	items := slices.Concat(p.Tags, p.Hosts, p.Prefixes)
	for _, f := range p.Files {
		items = append(items, f.URL)
	}
	return items
}

type envelope struct {
	Success  bool      `json:"success"`
	Errors   []message `json:"errors"`
	Messages []message `json:"messages"`
	Result   *result   `json:"result"`
}

type message struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

type result struct {
	ID string `json:"id"`
}

// A refusal is a Fault with its reason. Only the codes for token and zone are
// Cloudflare's own.
type refusal struct {
	Fault
	message
}

func refuse(status, code int, text string) *refusal {
	return &refusal{Fault{Status: status}, message{code, text}}
}

func tooMany(wait time.Duration) *refusal {
	return &refusal{Fault{http.StatusTooManyRequests, wait}, message{1, "stand-in: rate limit reached"}}
}

// API returns the handler of POST /client/v4/zones/{zone}/purge_cache.
func (s *StandIn) API() http.Handler { return http.HandlerFunc(s.serveAPI) }

func (s *StandIn) serveAPI(w http.ResponseWriter, r *http.Request) {
	var body []byte
	if r.Body != nil {
		// The server notices a client's leaving only once the body is read.
		body, _ = io.ReadAll(io.LimitReader(r.Body, 4<<20)) // a short body is not JSON
	}
	s.mu.Lock()
	thawed := s.thawed
	s.mu.Unlock()
	if thawed != nil {
		select {
		case <-thawed:
		case <-r.Context().Done():
			return
		case <-s.ctx.Done():
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
	}

	s.mu.Lock()
	call := Call{Time: time.Now(), Status: http.StatusOK}
	reply := envelope{Errors: []message{}, Messages: []message{}}
	parseErr := json.Unmarshal(body, &call.Purge)
	if no := s.judge(r, call, parseErr); no != nil {
		call.Status, reply.Errors = no.Status, []message{no.message}
		if no.RetryAfter > 0 {
			w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(no.RetryAfter.Seconds()))))
		}
	} else {
		call.OK, reply.Success, reply.Result = true, true, &result{s.opts.Zone}
		maps.DeleteFunc(s.copies, call.removes)
	}
	s.calls = append(s.calls, call)
	s.mu.Unlock()

	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(call.Status)
	_ = json.NewEncoder(w).Encode(reply) // fails only if the client has left
}

// judge returns nil if the purge is to be made. Where the documentation is
// silent it is strict: a call that is refused for its content costs quota too.
func (s *StandIn) judge(r *http.Request, call Call, parseErr error) *refusal {
	if wait := s.quota.admit(call.Time); wait > 0 {
		return tooMany(wait)
	}
	fault := s.always
	if len(s.faults) > 0 {
		fault, s.faults = &s.faults[0], s.faults[1:]
	}
	switch {
	case fault != nil:
		return &refusal{*fault, message{2, "stand-in: injected fault"}}
	case r.Header.Get("Authorization") != "Bearer "+s.opts.Token:
		return refuse(http.StatusUnauthorized, 10000, "Authentication error")
	case r.Method != http.MethodPost || r.URL.Path != APIPath+"/zones/"+s.opts.Zone+"/purge_cache":
		return refuse(http.StatusNotFound, 7003, "Could not route to "+r.URL.Path)
	case parseErr != nil:
		return refuse(http.StatusBadRequest, 3, "stand-in: malformed JSON")
	}
	if err := s.checkSize(call.Purge); err != nil {
		return refuse(http.StatusBadRequest, 4, "stand-in: "+err.Error())
	}
	if wait := s.quota.spend(call.Time, call.Purge); wait > 0 {
		return tooMany(wait)
	}
	if err := s.checkItems(call.Purge); err != nil {
		return refuse(http.StatusBadRequest, 5, "stand-in: "+err.Error())
	}
	return nil
}

func (s *StandIn) checkSize(p Purge) error {
	kinds, limit := 0, itemsPerCall
	for _, used := range []bool{len(p.Tags) > 0, len(p.Files) > 0, len(p.Hosts) > 0, len(p.Prefixes) > 0, p.Everything} {
		if used {
			kinds++
		}
	}
	if len(p.Files) > 0 {
		limit = s.plan.urlsPerCall
	}
	if kinds != 1 {
		return errors.New("a call must use exactly one kind of purge")
	}
	if len(p.items()) > limit {
		return fmt.Errorf("a call may name %d items", limit)
	}
	return nil
}

// checkItems does not say which item is at fault, so clients cannot lean on it.
func (s *StandIn) checkItems(p Purge) error {
	for _, tag := range p.Tags {
		if tag == "" || len(tag) > 1024 || strings.ContainsFunc(tag, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return errors.New("invalid tag")
		}
	}
	for _, f := range p.Files {
		u, err := url.Parse(f.URL)
		if err != nil || u.Host == "" || len(s.opts.Hosts) > 0 && !slices.Contains(s.opts.Hosts, u.Host) {
			return errors.New("a URL is not in this zone")
		}
	}
	if slices.ContainsFunc(p.items(), func(item string) bool { return slices.Contains(s.poison, item) }) {
		return errors.New("an item cannot be purged")
	}
	return nil
}

func (p Purge) removes(key cacheKey, c *cached) bool {
	key.encoding = ""
	for _, f := range p.Files {
		header := make(http.Header)
		for name, value := range f.Headers {
			header.Set(name, value)
		}
		if u, err := url.Parse(f.URL); err == nil && keyOf(u.Host, u, header) == key {
			return true
		}
	}
	return p.Everything || slices.Contains(p.Hosts, key.host) ||
		slices.ContainsFunc(p.Tags, func(tag string) bool { return slices.Contains(c.tags, strings.ToLower(tag)) }) ||
		slices.ContainsFunc(p.Prefixes, func(prefix string) bool { return strings.HasPrefix(key.host+key.path, prefix) })
}
