package doctor_test

import (
	"fmt"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/signer"

	"github.com/configshield/configshield/hypercache/s3tier"
	"github.com/configshield/configshield/internal/doctor"
	"github.com/configshield/configshield/internal/testing/testenv"
)

func s3Check(t *testing.T, server *testenv.S3, edit func(*s3tier.Options)) doctor.Check {
	opts := s3tier.Options{
		Endpoint: server.Endpoint, Bucket: server.Bucket, Region: server.Region,
		AccessKey: server.AccessKey, SecretKey: server.SecretKey, Prefix: "p/",
	}
	edit(&opts)
	tier, err := s3tier.New(opts)
	must(t, err)
	t.Cleanup(tier.Close)
	return doctor.S3(tier)
}

func TestS3FaultsAreNamed(t *testing.T) {
	server := testenv.StartS3(t)
	at := func(endpoint string) doctor.Check {
		return s3Check(t, server, func(o *s3tier.Options) { o.Endpoint = endpoint })
	}
	want(t, at(server.Endpoint), doctor.OK, "work")
	if left, _ := filepath.Glob(filepath.Join(server.Dir, server.Bucket, "p", "*", "*")); len(left) != 0 {
		t.Error("left behind:", left)
	}
	want(t, s3Check(t, server, func(o *s3tier.Options) { o.SecretKey = secret }), doctor.Failed, "secret key is wrong")
	want(t, s3Check(t, server, func(o *s3tier.Options) { o.AccessKey = secret }), doctor.Failed, "access key")
	want(t, s3Check(t, server, func(o *s3tier.Options) { o.Bucket = "typo" }), doctor.Failed, "bucket does not exist")
	want(t, s3Check(t, server, func(o *s3tier.Options) { o.Region = "eu-west-1" }), doctor.Failed, "another region")
	want(t, at("http://"+closedPort(t)), doctor.Failed, "cannot be reached")
	want(t, at("https://"+server.Addr), doctor.Failed, "does not speak TLS")
	want(t, at(serve(t, answer(404, "<html>"))), doctor.Failed, "web console")
	want(t, at(serve(t, answer(200, "<html>"))), doctor.Failed, "web console")
}

func TestS3ThatIgnoresConditionalWritesIsNoticed(t *testing.T) {
	server := testenv.StartS3(t)
	target, err := url.Parse(server.Endpoint)
	must(t, err)
	for _, header := range []string{"If-Match", "If-None-Match"} {
		proxy := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(target)
			r.Out.Header.Del(header)
			r.Out.Header.Del("Authorization")
			r.Out = signer.SignV4(*r.Out, server.AccessKey, server.SecretKey, "", server.Region)
		}}
		want(t, s3Check(t, server, func(o *s3tier.Options) { o.Endpoint = serve(t, proxy.ServeHTTP) }), doctor.Warning, "ignores conditional writes")
	}
}

func TestS3PermissionsAreNamed(t *testing.T) {
	// This server has a second user, whom a bucket policy restricts.
	addr := closedPort(t)
	server := &testenv.S3{Endpoint: "http://" + addr, Bucket: "configs", Region: "us-east-1", AccessKey: "shield", SecretKey: secret}
	versitygw, data := testenv.Tool(t, "versitygw"), t.TempDir()
	must(t, os.Mkdir(filepath.Join(data, server.Bucket), 0o755))
	root := []string{"--access", "root", "--secret", "root-secret"}
	process := testenv.StartProcess(t, exec.Command(versitygw, append(root, "--port", addr, "--iam-dir", t.TempDir(), "--quiet", "posix", data)...))
	process.Await("S3 to listen", func() bool {
		resp, err := http.Get(server.Endpoint)
		return err == nil && resp.Body.Close() == nil
	})
	create := exec.Command(versitygw, append(append([]string{"admin"}, root...), "--endpoint-url", server.Endpoint,
		"create-user", "--access", server.AccessKey, "--secret", server.SecretKey, "--role", "user")...)
	if out, err := create.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	owner, err := minio.New(addr, &minio.Options{Creds: credentials.NewStaticV4("root", "root-secret", ""), Region: server.Region})
	must(t, err)

	for _, tc := range []struct {
		allowed string
		status  string
		words   string
	}{
		{`"s3:GetObject", "s3:ListBucket"`, doctor.Failed, "s3:PutObject"},
		{`"s3:PutObject", "s3:ListBucket", "s3:DeleteObject"`, doctor.Failed, "s3:GetObject"},
		{`"s3:GetObject", "s3:PutObject", "s3:DeleteObject"`, doctor.Failed, "s3:ListBucket"},
		{`"s3:GetObject", "s3:PutObject", "s3:ListBucket"`, doctor.Warning, "s3:DeleteObject"},
	} {
		must(t, owner.SetBucketPolicy(t.Context(), server.Bucket, fmt.Sprintf(
			`{"Statement": [{"Effect": "Allow", "Principal": "shield", "Action": [%s], "Resource": ["arn:aws:s3:::configs", "arn:aws:s3:::configs/*"]}]}`, tc.allowed)))
		want(t, s3Check(t, server, func(*s3tier.Options) {}), tc.status, tc.words)
	}
}
