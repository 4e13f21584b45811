package reply

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/configshield/configshield/hypercache"
)

func TestAnErrorIsJSONThatNoCacheKeeps(t *testing.T) {
	w := httptest.NewRecorder()
	w.Header().Set("Cache-Control", "max-age=60")
	w.Header().Set("Cloudflare-CDN-Cache-Control", "max-age=60")
	const detail = "a \"quoted\" <b>\n"
	status := Error(w, http.StatusConflict, "conflict", detail)

	var got struct{ Error, Detail string }
	if err := json.Unmarshal(decoded(t, w), &got); err != nil || got.Error != "conflict" || got.Detail != detail {
		t.Errorf("the body is %s (%v)", w.Body, err)
	}
	h := w.Header()
	if status != 409 || w.Code != 409 || h.Get("Content-Type") != "application/json" ||
		h.Get("Cache-Control") != "no-store" || h.Get("Cloudflare-CDN-Cache-Control") != "" {
		t.Errorf("got %d with %v", w.Code, h)
	}
}

func TestAFailedReadShowsNothingOfItsCause(t *testing.T) {
	for err, want := range map[error]int{
		hypercache.ErrInvalidKey:      400,
		hypercache.ErrNotFound:        404,
		hypercache.ErrUnavailable:     503,
		hypercache.ErrOverBudget:      503,
		hypercache.ErrInvalidDocument: 503,
		context.DeadlineExceeded:      503,
		fmt.Errorf("%w: %w", hypercache.ErrUnavailable, hypercache.ErrMaybeGone): 503,
	} {
		w := httptest.NewRecorder()
		ProblemOf(fmt.Errorf("db.internal: %w", err)).Send(w)
		if w.Code != want || strings.Contains(w.Body.String(), "db.internal") || (w.Header().Get("Retry-After") != "") != (want == 503) {
			t.Errorf("%v gives %d %s with %v, want %d", err, w.Code, w.Body, w.Header(), want)
		}
	}
}

func TestCacheStatusCanBeReadBack(t *testing.T) {
	for want, info := range map[string]hypercache.Info{
		"configshield; hit; detail=memory":      {From: hypercache.FromMemory},
		"configshield; hit; detail=redis":       {From: hypercache.FromRedis},
		"configshield; hit; detail=s3":          {From: hypercache.FromS3},
		"configshield; hit; detail=disk; stale": {From: hypercache.FromDisk, Stale: true},
		"configshield; fwd=miss; detail=source": {From: hypercache.FromSource},
	} {
		h := http.Header{}
		SetCacheStatus(h, info)
		from, stale, ok := ParseCacheStatus(h)
		if h.Get("Cache-Status") != want || !ok || from != info.From || stale != info.Stale {
			t.Errorf("%v reads back as %v, %v, %v; want %s", h, from, stale, ok, want)
		}
	}
	if _, _, ok := ParseCacheStatus(http.Header{"Cache-Status": {"other; hit; detail=memory"}}); ok {
		t.Error("another cache's status was read as ours")
	}
}
