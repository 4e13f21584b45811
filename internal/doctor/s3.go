package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/http/httptrace"
	"strings"
	"sync"

	"github.com/minio/minio-go/v7"

	"github.com/configshield/configshield/hypercache"
)

// S3 checks the tier that package s3tier made.
func S3(tier hypercache.Tier) Check {
	return Check{part: "s3", tried: "writes, conditional writes, reads, listing and deletes work", try: func(ctx context.Context) []Finding {
		return tryS3(ctx, tier)
	}}
}

func tryS3(ctx context.Context, tier hypercache.Tier) (findings []Finding) {
	key := probeKey()
	first, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	// A user that may not list is denied even what does not exist.
	switch _, err := tier.Get(first, key); {
	case err == nil:
		return []Finding{failed("it has an object for a made-up name, so it does not look like an S3 server", mendEndpoint)}
	case !errors.Is(err, hypercache.ErrAbsent) && !errors.Is(err, hypercache.ErrDenied):
		return []Finding{explainS3(err, "read", "s3:GetObject")}
	}

	ordered, err := losesRace(ctx, tier, key, 1)
	stored := err == nil
	defer cleanUp(ctx, func(ctx context.Context) {
		if err := tier.Delete(ctx, key); err != nil && stored {
			f := explainS3(err, "delete", "s3:DeleteObject")
			findings = append(findings, warning(f.Detail+", so cleanup cannot work, and the probe "+key+" stays", f.Remedy))
		}
	})
	if err != nil {
		return []Finding{explainS3(err, "write", "s3:PutObject")}
	}
	if _, err := tier.Get(ctx, key); err != nil {
		return []Finding{explainS3(err, "read", "s3:GetObject")}
	}
	if ordered {
		if ordered, err = losesRace(ctx, tier, key, 3); err != nil {
			return []Finding{explainS3(err, "overwrite", "s3:PutObject")}
		}
	}
	if !ordered {
		findings = append(findings, warning("it ignores conditional writes, so of two changes at once the older may stay in S3",
			"Use a server that honours If-Match and If-None-Match on PUT. Until then, verify --fix repairs such objects."))
	}
	for _, err := range tier.Keys(ctx, key) {
		if err != nil {
			f := explainS3(err, "list", "s3:ListBucket")
			findings = append(findings, failed(f.Detail+", so an absent object cannot be told from a forbidden one, and cleanup cannot work", f.Remedy))
		}
	}
	return findings
}

// losesRace writes a revision, and slips the next one in between that write's
// read and its PUT. It reports whether the earlier one was then refused.
func losesRace(ctx context.Context, tier hypercache.Tier, key string, revision uint64) (bool, error) {
	competingWrite := make(chan error, 1)
	race := sync.OnceFunc(func() { competingWrite <- tier.Put(ctx, key, probeItem(revision+1)) })
	err := tier.Put(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotFirstResponseByte: race}), key, probeItem(revision))
	race() // waits for the competing write, or runs it if no reply came
	if err := <-competingWrite; err != nil {
		return false, err
	}
	// Without leave to read, the loser cannot see why it keeps losing.
	if errors.Is(err, hypercache.ErrSuperseded) || s3Code(err) == minio.PreconditionFailed {
		return true, nil
	}
	return false, err
}

const mendEndpoint = "Set endpoint in the s3 block to the address of the server's S3 API, not of its web console."

func s3Code(err error) string {
	response, _ := errors.AsType[minio.ErrorResponse](err)
	return response.Code
}

// explainS3 quotes no reply of the server's, since those can quote the request.
func explainS3(err error, verb, action string) Finding {
	if f, ok := networkTrouble(err, "the s3 block's endpoint", "http://", "https://"); ok {
		return f
	}
	response, answered := errors.AsType[minio.ErrorResponse](err)
	switch code := response.Code; {
	case code == "InvalidAccessKeyId", code == "XAdminUserNotFound":
		return failed("it does not know the access key", "Correct access_key in the s3 block, or the AWS credentials of the environment.")
	case code == "SignatureDoesNotMatch":
		return failed("the secret key is wrong", "Correct secret_key in the s3 block, or the AWS credentials of the environment.")
	case code == "ExpiredToken", code == "InvalidToken":
		return failed("the session token has expired or is wrong", "Renew the AWS credentials of the environment.")
	case code == "RequestTimeTooSkewed":
		return failed("this machine's clock is too far from the server's", "Set the clock.")
	case code == minio.NoSuchBucket:
		return failed("the bucket does not exist", "Create it, or correct its name in the s3 block.")
	case code == "AuthorizationHeaderMalformed", code == "PermanentRedirect", code == "InvalidRegion":
		return failed("the bucket is in another region", "Correct region in the s3 block.")
	case code == minio.AccessDenied:
		return failed("the credentials may not "+verb+" objects", "Allow them "+action+" on the bucket, for the shield's prefix.")
	case code == "NotImplemented":
		return failed("it refuses to "+verb+" as S3 does, probably for want of conditional writes", "Use a server that honours If-Match and If-None-Match on PUT.")
	case answered && response.StatusCode == 0:
		return failed("its reply lacks the headers of S3, so it does not look like an S3 server", mendEndpoint)
	case answered && !strings.Contains(code, " "):
		return failed(fmt.Sprintf("it answers %d %.60s when asked to %s", response.StatusCode, code, verb), "Read the server's log, and check the endpoint in the s3 block.")
	case answered:
		return failed(fmt.Sprintf("it answers %d without S3's XML, so it does not look like an S3 server", response.StatusCode), mendEndpoint)
	}
	return failed(fmt.Sprintf("it cannot %s objects: %v", verb, err), mendEndpoint)
}
