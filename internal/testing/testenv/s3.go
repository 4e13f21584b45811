package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// S3 is a running versitygw with one bucket.
type S3 struct {
	*Process
	// Endpoint is http://host:port, and Addr is host:port.
	Endpoint, Addr string

	Bucket, AccessKey, SecretKey, Region string
	// Dir holds the objects, as files at Dir/<bucket>/<key>.
	Dir string

	tb testing.TB
}

// StartS3 starts versitygw with an empty bucket.
func StartS3(tb testing.TB) *S3 {
	tb.Helper()
	skipIfShort(tb, "versitygw")
	addr := loopback(Port(tb))
	s := &S3{
		Endpoint: "http://" + addr, Addr: addr,
		Bucket: "configs", AccessKey: "test-access-key", SecretKey: "test-secret-key", Region: "us-east-1",
		Dir: tb.TempDir(), tb: tb,
	}
	if err := os.Mkdir(filepath.Join(s.Dir, s.Bucket), 0o755); err != nil {
		tb.Fatal(err)
	}
	s.Start()
	return s
}

// Start brings a stopped server back, with its objects, on the same port.
func (s *S3) Start() {
	s.tb.Helper()
	cmd := exec.Command(Tool(s.tb, "versitygw"),
		"--port", s.Addr, "--access", s.AccessKey, "--secret", s.SecretKey, "--region", s.Region,
		"--keep-alive", "--quiet", "posix", s.Dir)
	s.Process = StartProcess(s.tb, cmd)
	s.Await("S3 to listen", func() bool { return accepts(s.Addr) })
}
