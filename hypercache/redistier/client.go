package redistier

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/configshield/configshield/hypercache"
)

// connectAllowance is for the round trips of DNS, TCP and TLS, which a timeout
// that suits one command may never cover.
const connectAllowance = time.Second

// urlOptions are those of go-redis's that [NewClient] honours.
var urlOptions = []string{"db", "protocol", "client_name", "pool_size", "conn_max_idle_time", "conn_max_lifetime", "skip_verify"}

// Options say how to reach Redis.
type Options struct {
	// URL is a redis://, rediss:// or unix:// address. With Cluster or
	// Sentinels its host is not dialled, but is a name that a certificate may
	// bear in place of the node's own.
	URL string
	// Timeout bounds each read and write. Connecting gets a second more, and
	// goes on for the next call if this one's deadline passes.
	Timeout time.Duration
	// CAFile holds the PEM certificates to trust in place of the system's.
	CAFile string

	// Cluster lists some nodes of a Redis Cluster.
	Cluster []string

	// SentinelMaster is the name under which Sentinels know the master.
	SentinelMaster string
	Sentinels      []string
	// The credentials of the sentinels themselves, if they want any.
	SentinelUsername, SentinelPassword string
}

// NewClient returns a client fit for a request's path: it honours deadlines,
// and leaves retrying to its caller. It does not connect yet.
func NewClient(opts Options) (redis.UniversalClient, error) {
	base, err := parseURL(opts)
	if err != nil {
		return nil, err
	}
	if err := opts.checkNodes(base); err != nil {
		return nil, err
	}
	timeout := cmp.Or(opts.Timeout, hypercache.DefaultRedisTimeout)
	connect := timeout + connectAllowance
	universal := &redis.UniversalOptions{
		Username: base.Username, Password: base.Password, DB: base.DB, TLSConfig: base.TLSConfig,
		Protocol: base.Protocol, ClientName: base.ClientName, PoolSize: base.PoolSize,
		ConnMaxIdleTime: base.ConnMaxIdleTime, ConnMaxLifetime: base.ConnMaxLifetime,

		DialTimeout: connect, ReadTimeout: timeout, WriteTimeout: timeout, PoolTimeout: timeout,
		ContextTimeoutEnabled:    true,
		MaxRetries:               -1,
		DialerRetries:            1,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	switch {
	case len(opts.Cluster) > 0:
		// go-redis appends the nodes that it discovers.
		universal.Addrs, universal.Dialer = slices.Clone(opts.Cluster), nodeDialer(connect, base.TLSConfig)
		return redis.NewClusterClient(universal.Cluster()), nil
	case opts.SentinelMaster != "":
		universal.Addrs, universal.Dialer = opts.Sentinels, nodeDialer(connect, base.TLSConfig)
		universal.MasterName = opts.SentinelMaster
		universal.SentinelUsername, universal.SentinelPassword = opts.SentinelUsername, opts.SentinelPassword
		// This deadline covers finding the master too, and go-redis turns to
		// another sentinel only if a silent one has failed twice within it.
		universal.DialTimeout = 6 * connect
		return redis.NewFailoverClient(universal.Failover()), nil
	}
	universal.Addrs = []string{base.Addr}
	simple := universal.Simple()
	simple.Network = base.Network
	return redis.NewClient(simple), nil
}

// checkNodes refuses settings for Cluster and Sentinel that would be ignored,
// or could never connect.
func (opts Options) checkNodes(base *redis.Options) error {
	cluster := len(opts.Cluster) > 0
	sentinel := opts.SentinelMaster != "" || len(opts.Sentinels) > 0
	switch {
	case cluster && sentinel:
		return errors.New("redis: use either cluster or sentinel, not both")
	case cluster && base.DB != 0:
		return errors.New("redis: a cluster has only database 0")
	case sentinel && (opts.SentinelMaster == "" || len(opts.Sentinels) == 0):
		return errors.New("redis: sentinel needs the master's name and at least one address")
	case !sentinel && opts.SentinelUsername+opts.SentinelPassword != "":
		return errors.New("redis: sentinel_username and sentinel_password need sentinel")
	case (cluster || sentinel) && base.Network == "unix":
		return errors.New("redis: cluster and sentinel need a redis:// or rediss:// URL, not a socket")
	}
	for i, addr := range slices.Concat(opts.Cluster, opts.Sentinels) {
		host, port, _ := net.SplitHostPort(addr)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" || strings.ContainsAny(host, "@/") {
			// It is not quoted, since it may be a URL with a password.
			return fmt.Errorf("redis: address %d of cluster or sentinel must be host:port", i+1)
		}
	}
	return nil
}

// nodeDialer connects to the nodes of a cluster or of a Sentinel group. These
// announce themselves by IP address unless told otherwise, which few certificates
// list, so one for the URL's host will do as well as one for the node.
func nodeDialer(timeout time.Duration, shared *tls.Config) func(ctx context.Context, network, addr string) (net.Conn, error) {
	plain := &net.Dialer{Timeout: timeout}
	if shared == nil {
		return plain.DialContext
	}
	own := shared.Clone()
	own.ServerName = ""
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := (&tls.Dialer{NetDialer: plain, Config: own}).DialContext(ctx, network, addr)
		if errors.As(err, new(x509.HostnameError)) {
			return (&tls.Dialer{NetDialer: plain, Config: shared}).DialContext(ctx, network, addr)
		}
		return conn, err
	}
}

func parseURL(opts Options) (*redis.Options, error) {
	// The parsers quote what they cannot read, which may be a password.
	u, err := url.Parse(opts.URL)
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix" {
		return nil, errors.New("redis: want a redis://, rediss:// or unix:// URL, with any special characters in its password percent-encoded")
	}
	for name := range u.Query() {
		if !slices.Contains(urlOptions, name) {
			return nil, errors.New("redis: the URL's query may hold only " + strings.Join(urlOptions, ", ") + "; timeout and ca_file are settings of their own")
		}
	}
	base, err := redis.ParseURL(opts.URL)
	if err != nil {
		return nil, errors.New("redis: the URL's path must be a database number or a socket, and each option in its query must suit its scheme and have a valid value")
	}
	if opts.CAFile == "" {
		return base, nil
	}
	if base.TLSConfig == nil {
		return nil, errors.New("redis: a CA file needs a rediss:// URL")
	}
	pem, err := os.ReadFile(opts.CAFile)
	if err != nil {
		return nil, fmt.Errorf("redis: %w", err)
	}
	base.TLSConfig.RootCAs = x509.NewCertPool()
	if !base.TLSConfig.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("redis: %s holds no PEM certificate", opts.CAFile)
	}
	return base, nil
}
