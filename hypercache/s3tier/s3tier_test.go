package s3tier_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/configshield/configshield/hypercache"
	"github.com/configshield/configshield/hypercache/s3tier"
	"github.com/configshield/configshield/internal/testing/testenv"
	"github.com/configshield/configshield/internal/testing/tiertest"
)

func open(t *testing.T, s3 *testenv.S3, edit func(*s3tier.Options)) *s3tier.Tier {
	opts := s3tier.Options{Endpoint: s3.Endpoint, Bucket: s3.Bucket, Region: s3.Region, AccessKey: s3.AccessKey, SecretKey: s3.SecretKey, Prefix: "p/"}
	edit(&opts)
	tier, err := s3tier.New(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(tier.Close)
	return tier
}

func TestTier(t *testing.T) { tiertest.Run(t, open(t, testenv.StartS3(t), func(*s3tier.Options) {})) }

func TestMisconfigurationIsNotAnAbsentKey(t *testing.T) {
	s3 := testenv.StartS3(t)
	notS3 := httptest.NewServer(http.NotFoundHandler())
	defer notS3.Close()
	for name, edit := range map[string]func(*s3tier.Options){
		"missing bucket": func(o *s3tier.Options) { o.Bucket = "another-bucket" },
		"wrong secret":   func(o *s3tier.Options) { o.SecretKey = "wrong" },
		"wrong endpoint": func(o *s3tier.Options) { o.Endpoint = notS3.URL },
	} {
		if _, err := open(t, s3, edit).Get(t.Context(), "key"); err == nil || errors.Is(err, hypercache.ErrAbsent) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
