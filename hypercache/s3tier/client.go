package s3tier

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

const (
	// credentialsTimeout bounds a call for a role's credentials, which minio-go
	// makes without the request's deadline.
	credentialsTimeout = 2 * time.Second
	maxIdleConnections = 64
)

// Options say how to reach a bucket.
type Options struct {
	// Endpoint is the server's URL. The default is AWS.
	Endpoint string
	Bucket   string
	// Region defaults to AWS_REGION, and is otherwise asked of the server.
	Region string
	// Without AccessKey and SecretKey, credentials come from the environment,
	// the shared credentials file, or the role of the machine or pod.
	AccessKey, SecretKey string
	// Prefix begins the name of every object.
	Prefix string
	// MaxDocument bounds what is read. The default is the cache's.
	MaxDocument int64
}

func newClient(opts Options) (*minio.Core, *http.Transport, error) {
	if err := s3utils.CheckValidBucketName(opts.Bucket); err != nil {
		return nil, nil, fmt.Errorf("bucket %q: %w", opts.Bucket, err)
	}
	endpoint, err := url.Parse(cmp.Or(opts.Endpoint, "https://s3.amazonaws.com"))
	if err != nil || endpoint.Scheme != "http" && endpoint.Scheme != "https" || endpoint.Host == "" ||
		endpoint.User != nil || strings.Trim(endpoint.Path, "/") != "" {
		return nil, nil, errors.New("the endpoint must be http://host[:port] or https://host[:port]")
	}
	if (opts.AccessKey == "") != (opts.SecretKey == "") {
		return nil, nil, errors.New("give both an access key and a secret key, or neither")
	}
	creds := credentials.NewStaticV4(opts.AccessKey, opts.SecretKey, "")
	if opts.AccessKey == "" {
		creds = credentials.NewChainCredentials([]credentials.Provider{
			&credentials.EnvAWS{}, &credentials.FileAWSCredentials{},
			&credentials.IAM{Client: &http.Client{Timeout: credentialsTimeout}},
		})
	}
	secure := endpoint.Scheme == "https"
	transport, err := minio.DefaultTransport(secure)
	if err != nil {
		return nil, nil, err
	}
	transport.MaxIdleConnsPerHost = maxIdleConnections
	client, err := minio.NewCore(endpoint.Host, &minio.Options{
		Creds: creds, Secure: secure, Transport: onlyS3{transport}, MaxRetries: 1,
		Region: cmp.Or(opts.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	})
	return client, transport, err
}

// onlyS3 refuses a 404 that is not S3's own. minio-go would read any as "no
// such key", and a wrong endpoint would look like an empty bucket.
type onlyS3 struct{ http.RoundTripper }

func (t onlyS3) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := t.RoundTripper.RoundTrip(req)
	if err != nil || req.Method != http.MethodGet || resp.StatusCode != http.StatusNotFound ||
		strings.Contains(resp.Header.Get("Content-Type"), "xml") {
		return resp, err
	}
	_ = resp.Body.Close()
	return nil, errors.New("a 404 without S3's XML: the endpoint does not look like an S3 server")
}
