// Package rig starts the servers that are measured, on loopback, and reads what
// they cost from the kernel. It does not know what is asked of them.
package rig

import (
	"bytes"
	"context"
	"crypto/tls"
	"embed"
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"text/template"

	"github.com/configshield/configshield/bench/internal/load"
)

//go:embed config
var configFiles embed.FS

var configs = template.Must(template.ParseFS(configFiles, "config/*"))

// A Rig owns a temporary folder and everything started through it. It is for
// one goroutine.
type Rig struct {
	// CPU is the one core that servers started from now on may use, or [AnyCPU].
	CPU int

	ctx      context.Context
	dir      string
	user     string
	tls      *tls.Config
	ports    []int
	cleanups []func()
}

// AnyCPU leaves a server to the scheduler.
const AnyCPU = -1

// New returns a rig with its folder under parent, or in the usual place if that
// is empty. ctx ends its waits.
func New(ctx context.Context, parent string) (*Rig, error) {
	me, err := user.Current()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(parent, "configshield-bench-")
	if err != nil {
		return nil, err
	}
	r := &Rig{CPU: AnyCPU, ctx: ctx, dir: dir, user: me.Username}
	r.Defer(func() { _ = os.RemoveAll(dir) })
	if r.tls, err = writeCertificate(r.certificate()); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Rig) certificate() string { return filepath.Join(r.dir, "loopback.pem") }

// Defer has Close call f, before all that was started earlier is stopped.
func (r *Rig) Defer(f func()) { r.cleanups = append(r.cleanups, f) }

// Close stops every server, waits for it and removes the folder.
func (r *Rig) Close() {
	for _, cleanup := range slices.Backward(r.cleanups) {
		cleanup()
	}
	r.cleanups = nil
}

// Endpoints are the ways to reach a clear port and a TLS port.
type Endpoints struct{ HTTP1, HTTP1TLS, HTTP2 load.Endpoint }

// A Server is the processes behind some endpoints.
type Server struct {
	Endpoints
	// Dir is its own folder.
	Dir string

	processes []*process
}

// A place is what every configuration template is told.
type place struct {
	Dir, Certificate, User                              string
	Port, TLSPort, AdminPort, DirectPort, DirectTLSPort int
}

func (r *Rig) newServer() (_ *Server, p place, err error) {
	p = place{Certificate: r.certificate(), User: r.user}
	for _, port := range []*int{&p.Port, &p.TLSPort, &p.AdminPort, &p.DirectPort, &p.DirectTLSPort} {
		if *port, err = r.port(); err != nil {
			return nil, p, err
		}
	}
	p.Dir, err = os.MkdirTemp(r.dir, "")
	return &Server{Dir: p.Dir, Endpoints: r.endpoints(p.Port, p.TLSPort)}, p, err
}

func (r *Rig) endpoints(port, tlsPort int) Endpoints {
	return Endpoints{load.Endpoint{Addr: loopback(port)}, r.secure(tlsPort, "http/1.1"), r.secure(tlsPort, "h2")}
}

// port returns a free port that the rig has not given out before.
func (r *Rig) port() (int, error) {
	for range 100 {
		l, err := net.Listen("tcp", loopback(0))
		if err != nil {
			return 0, err
		}
		port := l.Addr().(*net.TCPAddr).Port
		if err := l.Close(); err == nil && !slices.Contains(r.ports, port) {
			r.ports = append(r.ports, port)
			return port, nil
		}
	}
	return 0, errors.New("no free port")
}

func loopback(port int) string { return fmt.Sprintf("127.0.0.1:%d", port) }

// configure writes the template of that name into the server's folder.
func configure[T any](s *Server, name string, data T) (path string, err error) {
	var text bytes.Buffer
	if err := configs.ExecuteTemplate(&text, name, data); err != nil {
		return "", err
	}
	path = filepath.Join(s.Dir, name)
	return path, os.WriteFile(path, text.Bytes(), 0o600)
}

// executableDir returns a new folder that may hold programs, in memory if it can.
func (r *Rig) executableDir() (string, error) {
	dir, err := os.MkdirTemp(executableMemory(), "configshield-bench-")
	if err == nil {
		r.Defer(func() { _ = os.RemoveAll(dir) })
	}
	return dir, err
}
