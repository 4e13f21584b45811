package redistier

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/configshield/configshield/hypercache"
)

// Options say how to reach Redis.
type Options struct {
	// URL is a redis://, rediss:// or unix:// address. With Cluster or
	// Sentinels it gives only the user, password, database and use of TLS.
	URL string
	// Timeout bounds each dial, read and write.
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
	timeout := cmp.Or(opts.Timeout, hypercache.DefaultRedisTimeout)
	universal := &redis.UniversalOptions{
		Username: base.Username, Password: base.Password, DB: base.DB, TLSConfig: base.TLSConfig,
		Protocol: base.Protocol, ClientName: base.ClientName, PoolSize: base.PoolSize,

		DialTimeout: timeout, ReadTimeout: timeout, WriteTimeout: timeout, PoolTimeout: timeout,
		ContextTimeoutEnabled:    true,
		MaxRetries:               -1,
		DialerRetries:            1,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	if len(opts.Cluster) == 0 && opts.SentinelMaster == "" {
		universal.Addrs = []string{base.Addr}
		simple := universal.Simple()
		simple.Network = base.Network
		return redis.NewClient(simple), nil
	}

	if base.TLSConfig != nil {
		base.TLSConfig.ServerName = "" // each node is verified under its own name
	}
	switch {
	case len(opts.Cluster) > 0 && opts.SentinelMaster != "":
		return nil, errors.New("redis: use either cluster or sentinel, not both")
	case len(opts.Cluster) > 0 && base.DB != 0:
		return nil, errors.New("redis: a cluster has only database 0")
	case len(opts.Cluster) > 0:
		universal.Addrs = opts.Cluster
		return redis.NewClusterClient(universal.Cluster()), nil
	case len(opts.Sentinels) == 0:
		return nil, errors.New("redis: sentinel needs at least one address")
	}
	universal.Addrs, universal.MasterName = opts.Sentinels, opts.SentinelMaster
	universal.SentinelUsername, universal.SentinelPassword = opts.SentinelUsername, opts.SentinelPassword
	return redis.NewFailoverClient(universal.Failover()), nil
}

func parseURL(opts Options) (*redis.Options, error) {
	// The parsers quote what they cannot read, which may be a password.
	u, err := url.Parse(opts.URL)
	if err != nil || u.Scheme != "redis" && u.Scheme != "rediss" && u.Scheme != "unix" {
		return nil, errors.New("redis: want a redis://, rediss:// or unix:// URL, with any special characters in its password percent-encoded")
	}
	base, err := redis.ParseURL(opts.URL)
	if err != nil {
		return nil, errors.New("redis: the URL's path must be a database number or a socket, and its query may hold only go-redis's options")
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
