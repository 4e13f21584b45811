package rig

import (
	"fmt"
	"net"
	"path/filepath"
	"time"

	"github.com/configshield/configshield/bench/internal/corpus"
)

type peerConfig struct {
	place
	OriginHost, OriginPort string
	Fresh                  int
	Files, CachedFiles     int
	// LargePrefix begins the path of every large config.
	LargePrefix string
}

func (r *Rig) newPeer(template string, origin *Origin, fresh time.Duration) (_ *Server, _ place, config string, _ error) {
	s, p, err := r.newServer()
	if err != nil {
		return nil, p, "", err
	}
	c := peerConfig{place: p, Fresh: int(fresh.Seconds()), Files: FileLimit(), CachedFiles: FileLimit() - 2048}
	c.OriginHost, c.OriginPort, _ = net.SplitHostPort(origin.Addr) // it is a listener's address
	c.LargePrefix = corpus.Team{Size: corpus.Large}.Path()[:len("/remote_config/phc_100")]
	config, err = configure(s, template, c)
	return s, p, config, err
}

// Nginx starts nginx as a cache that trusts a config for fresh.
func (r *Rig) Nginx(origin *Origin, fresh time.Duration) (*Server, error) {
	s, _, config, err := r.newPeer("nginx.conf", origin, fresh)
	if err != nil {
		return nil, err
	}
	return s, r.start(s, s.HTTP1.Addr, nil, "nginx", "-p", s.Dir, "-c", config)
}

// Varnish starts Varnish as such a cache, with hitch for its TLS.
func (r *Rig) Varnish(origin *Origin, fresh time.Duration) (*Server, error) {
	s, p, config, err := r.newPeer("varnish.vcl", origin, fresh)
	if err != nil {
		return nil, err
	}
	// Varnish loads its compiled VCL from here, and writes its log here for each request.
	work, err := r.executableDir()
	if err != nil {
		return nil, err
	}
	socket := filepath.Join(s.Dir, "hitch.sock")
	err = r.start(s, s.HTTP1.Addr, nil, "varnishd", "-F", "-j", "none", "-T", "none", "-n", work, "-f", config,
		"-a", s.HTTP1.Addr, "-a", socket+",PROXY", "-s", "malloc,8g",
		"-p", "feature=+http2", "-p", "timeout_idle=600",
		// One pool for one core, with a thread ready for every connection and stream.
		"-p", "thread_pools=1", "-p", "thread_pool_min=200",
		// Both encodings are cached, where by default a plain hit would unpack gzip.
		"-p", "http_gzip_support=off",
		// The other servers keep no access log either.
		"-p", "vsl_mask=-ReqHeader,-ReqUnset,-RespHeader,-RespUnset,-Timestamp,-VCL_call,-VCL_return")
	if err != nil {
		return nil, err
	}
	return s, r.start(s, s.HTTP2.Addr, nil, "hitch", fmt.Sprintf("--frontend=[127.0.0.1]:%d", p.TLSPort), "--backend="+socket,
		"--write-proxy-v2", "--alpn-protos=h2,http/1.1", "--workers=1", "--backlog=1024", "--ocsp-dir=", "--log-level=0",
		"--user="+p.User, p.Certificate)
}
