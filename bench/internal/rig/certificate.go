package rig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/configshield/configshield/bench/internal/load"
)

// writeCertificate writes a key and its certificate for 127.0.0.1 to one file,
// and returns the configuration of a client that trusts it. The client holds every
// server to one version, key exchange and cipher, and to a full handshake.
func writeCertificate(path string) (*tls.Config, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "localhost"}, DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(0, 1, 0),
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})
	text = append(text, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(text)
	config := &tls.Config{
		RootCAs: roots, ServerName: "localhost", MinVersion: tls.VersionTLS13,
		// Go's servers would choose a post-quantum exchange, which OpenSSL 3.0 lacks.
		CurvePreferences:   []tls.CurveID{tls.X25519},
		ClientSessionCache: noSessions{},
		VerifyConnection:   checkCipher,
	}
	return config, os.WriteFile(path, text, 0o600)
}

// checkCipher stands in for a setting, which Go does not have for TLS 1.3.
func checkCipher(state tls.ConnectionState) error {
	if state.CipherSuite != tls.TLS_AES_128_GCM_SHA256 {
		return fmt.Errorf("the server chose %s, want TLS_AES_128_GCM_SHA256", tls.CipherSuiteName(state.CipherSuite))
	}
	return nil
}

// noSessions takes tickets, as a browser does, and never uses one. Without it
// Go's servers would skip making them, and OpenSSL would not.
type noSessions struct{}

func (noSessions) Get(string) (*tls.ClientSessionState, bool) { return nil, false }
func (noSessions) Put(string, *tls.ClientSessionState)        {}

// secure returns the endpoint of a TLS port, for one protocol as ALPN names it.
func (r *Rig) secure(port int, protocol string) load.Endpoint {
	config := r.tls.Clone()
	config.NextProtos = []string{protocol}
	return load.Endpoint{Addr: loopback(port), TLS: config}
}
