package control

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/internal/cachetag"
	"github.com/configshield/configshield/internal/routes"
	"github.com/configshield/configshield/purge"
	"github.com/configshield/configshield/source/posthog"
)

const (
	maxPurgeBody = 2 << 20
	// maxPurgeItems is the most that Cloudflare takes in a call, on any plan.
	maxPurgeItems = 500
	purgeWorkers  = 16
	// maxRefreshWait is how long a caller waits for the source. What is not
	// refreshed by then is noted and done in the background.
	maxRefreshWait = 4 * time.Second
	// purgerAgent is the User-Agent of a shield's own calls to Cloudflare.
	purgerAgent = "configshield"
)

// A purgeCall is the body of Cloudflare's purge_cache.
type purgeCall struct {
	Files      []purgeFile `json:"files"`
	Tags       []string    `json:"tags"`
	Hosts      []string    `json:"hosts"`
	Prefixes   []string    `json:"prefixes"`
	Everything bool        `json:"purge_everything"`
}

// A purgeFile is a URL, written bare or as {"url": …}.
type purgeFile struct {
	URL string `json:"url"`
}

func (f *purgeFile) UnmarshalJSON(data []byte) error {
	if data[0] == '"' {
		return json.Unmarshal(data, &f.URL)
	}
	type object purgeFile
	return json.Unmarshal(data, (*object)(f))
}

// A purgeReply is Cloudflare's envelope.
type purgeReply struct {
	Success  bool         `json:"success"`
	Errors   []purgeNote  `json:"errors"`
	Messages []purgeNote  `json:"messages"`
	Result   *purgeResult `json:"result"`
}

// A purgeNote's code is an HTTP status.
type purgeNote struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

type purgeResult struct {
	ID string `json:"id"`
}

func (h *Handler) purgeCache(w http.ResponseWriter, r *http.Request) error {
	req, err := readPurge(w, r)
	notes := []purgeNote{}
	if err == nil {
		// The caller never tries again, so its hanging up stops nothing.
		notes, err = h.refreshAndRelay(context.WithoutCancel(r.Context()), req)
	}
	if err != nil {
		why := explain(err)
		return answer(w, why.status, purgeReply{Errors: []purgeNote{{why.status, why.detail}}, Messages: notes})
	}
	var id [16]byte
	rand.Read(id[:])
	return answer(w, http.StatusOK, purgeReply{Success: true, Errors: []purgeNote{}, Messages: notes, Result: &purgeResult{hex.EncodeToString(id[:])}})
}

func readPurge(w http.ResponseWriter, r *http.Request) (req purge.Request, err error) {
	if product, _, _ := strings.Cut(r.UserAgent(), "/"); product == purgerAgent {
		return req, &refusal{http.StatusLoopDetected, "loop", "This is a shield, not Cloudflare, and purges would loop. Give the sender Cloudflare's address."}
	}
	body, err := readBody(w, r, maxPurgeBody, "the limit")
	if err != nil {
		return req, err
	}
	var call purgeCall
	if err := json.Unmarshal(body, &call); err != nil {
		return req, badRequest("The body is not a purge request: %s.", jsonFault(err))
	}
	if call.Everything || len(call.Hosts)+len(call.Prefixes) > 0 {
		return req, badRequest("Only files and tags are taken. To invalidate everything, bump the cache version.")
	}
	if n := len(call.Files) + len(call.Tags); n == 0 || n > maxPurgeItems {
		return req, badRequest("A purge names 1 to %d files and tags, not %d.", maxPurgeItems, n)
	}
	for i, file := range call.Files {
		if u, err := url.Parse(file.URL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
			return req, badRequest("File %d is not a whole http or https address.", i+1)
		}
		req.URLs = append(req.URLs, file.URL)
	}
	req.Tags = call.Tags
	return req, nil
}

// refreshAndRelay keeps the order of every change: the intent to purge, the
// refresh, the purge. Each step is tried even if another fails.
func (h *Handler) refreshAndRelay(ctx context.Context, req purge.Request) ([]purgeNote, error) {
	notes := []purgeNote{}
	var failed error
	named := h.resolve(req)
	if outbox := h.opts.Outbox; outbox != nil {
		done, err := outbox.RecordRequest(ctx, req)
		if errors.Is(err, purge.ErrInvalidRequest) {
			return notes, badRequest("%s", sentence(err))
		}
		// Relaying is not enough: replies do not carry PostHog's tags, and a purge of a URL
		// misses the copies that browsers have fetched.
		for _, token := range named.untagged {
			if err != nil {
				break
			}
			var ours func()
			if ours, err = outbox.Record(ctx, hypercache.Change{Document: configDocument, Key: token}); err == nil {
				defer ours()
			}
		}
		if done != nil {
			defer done()
		}
		if err != nil {
			failed = fmt.Errorf("the purge could not be relayed: %w", err)
		}
	}

	for _, scope := range named.scopes {
		if _, err := h.opts.Store.Bump(ctx, scope, 100); failed == nil {
			failed = err
		}
	}
	deferred, refused := h.notifyAll(ctx, named.documents)
	if deferred > 0 {
		notes = append(notes, purgeNote{http.StatusAccepted, fmt.Sprintf("%d documents could not be refreshed yet. They will be, and purged again if they have changed.", deferred)})
	}
	if refused != nil {
		notes = append(notes, purgeNote{http.StatusBadGateway, "A document was refused, and what was cached stays. Cause: " + cause(refused) + "."})
	}
	if named.unmatched > 0 {
		notes = append(notes, purgeNote{http.StatusNotFound, fmt.Sprintf("%d of the files and tags name no document that this node knows.", named.unmatched)})
	}
	return notes, failed
}

// notifyAll returns how many documents are left to the background, and one of
// the errors that trying again would not mend.
func (h *Handler) notifyAll(ctx context.Context, documents []hypercache.Change) (deferred int, refused error) {
	ctx, cancel := context.WithTimeout(ctx, maxRefreshWait)
	defer cancel()
	var mu sync.Mutex
	var workers errgroup.Group
	workers.SetLimit(purgeWorkers)
	for _, doc := range documents {
		c := h.opts.Store.Collection(doc.Document)
		if c == nil || !c.HasSource() {
			continue
		}
		workers.Go(func() error {
			_, err := c.Notify(ctx, doc.Key)
			err = errors.Join(err, h.refreshSites(ctx, c, doc.Key))
			mu.Lock()
			defer mu.Unlock()
			switch {
			case errors.Is(err, errors.ErrUnsupported): // the source has no such kind
			case errors.Is(err, hypercache.ErrInvalidDocument):
				refused = fmt.Errorf("%s/%s: %w", doc.Document, doc.Key, err)
			case errors.Is(err, hypercache.ErrUnavailable):
				deferred++
			}
			return nil
		})
	}
	_ = workers.Wait() // no worker fails
	return deferred, refused
}

// A purgeTargets is what a purge request means to this shield.
type purgeTargets struct {
	documents []hypercache.Change
	// scopes are whole kinds, or the whole shield.
	scopes []hypercache.Scope
	// untagged holds the tokens that were named by a URL or by PostHog's tag.
	untagged  []string
	unmatched int
}

func (t *purgeTargets) add(doc hypercache.Change) {
	if !slices.Contains(t.documents, doc) {
		t.documents = append(t.documents, doc)
	}
}

func (t *purgeTargets) addToken(token string) {
	t.add(hypercache.Change{Document: configDocument, Key: token})
	t.add(hypercache.Change{Document: teamDocument, Key: token})
}

func (t *purgeTargets) addUntagged(token string) {
	t.addToken(token)
	if !slices.Contains(t.untagged, token) {
		t.untagged = append(t.untagged, token)
	}
}

func (h *Handler) resolve(req purge.Request) (t purgeTargets) {
	for _, address := range req.URLs {
		if token, ok := tokenOfURL(address); ok {
			t.addUntagged(token)
		} else {
			t.unmatched++
		}
	}

	// Our own tags are hashes, which can only be compared with known names.
	found := map[string]bool{}
	for _, tag := range req.Tags {
		if token, ok := posthog.TokenOfTag(tag); ok && hypercache.ValidKey(token) {
			t.addUntagged(token)
		} else {
			found[strings.ToLower(tag)] = false
		}
	}
	if len(found) == 0 {
		return t
	}
	wanted := func(tag string) bool {
		_, ok := found[tag]
		if ok {
			found[tag] = true
		}
		return ok
	}
	for _, c := range h.collections() {
		if wanted(cachetag.Document(h.opts.Shield, c.Name())) {
			t.scopes = append(t.scopes, hypercache.Scope{Document: c.Name()})
		}
	}
	if wanted(cachetag.Shield(h.opts.Shield)) {
		t.scopes = []hypercache.Scope{{}}
	}
	for _, doc := range h.opts.Store.Hottest(math.MaxInt) {
		switch {
		case h.hides(doc.Document) || !wanted(cachetag.Key(h.opts.Shield, doc.Key)):
		case doc.Document == configDocument || doc.Document == teamDocument:
			t.addToken(doc.Key)
		default:
			t.add(doc)
		}
	}
	for _, ok := range found {
		if !ok {
			t.unmatched++
		}
	}
	return t
}

// tokenOfURL finds the token in a public route, also under a path prefix.
func tokenOfURL(address string) (token string, ok bool) {
	u, err := url.Parse(address)
	if err != nil {
		return "", false
	}
	token = routes.Token(u.EscapedPath())
	return token, hypercache.ValidKey(token)
}
