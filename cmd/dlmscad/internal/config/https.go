package config

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

const (
	backdate       = 24 * time.Hour // a station's clock may be behind
	leafValidity   = 30 * 24 * time.Hour
	renewInterval  = 24 * time.Hour
	reloadInterval = time.Minute // for the operator's certificate files, which another program renews
)

// An Identity is the server's HTTPS certificate. It is renewed or reloaded as needed.
type Identity struct {
	// Anchor is what clients trust: server/ca.pem, or without that file the
	// last certificate of the operator's chain.
	Anchor *x509.Certificate

	load     func(now time.Time) (*tls.Certificate, error)
	interval time.Duration

	mu      sync.Mutex
	current *tls.Certificate
	loaded  time.Time
}

// Identity opens the key for HTTPS. It calls unlock if that is encrypted.
func (c *Config) Identity(unlock func(path string) ([]byte, error), now time.Time) (*Identity, error) {
	anchors, err := ReadCertificates(c.path(anchorFile))
	if err != nil && (c.TLSCertificate == "" || !errors.Is(err, fs.ErrNotExist)) {
		return nil, err
	}
	id := &Identity{loaded: now, interval: reloadInterval, load: func(now time.Time) (*tls.Certificate, error) { return c.loadFromFiles(unlock, now) }}
	if c.TLSCertificate == "" {
		key, err := readKey(c.path(anchorKeyFile), anchors[0], unlock)
		if err != nil {
			return nil, err
		}
		id.interval = renewInterval
		id.load = func(now time.Time) (*tls.Certificate, error) { return c.issueFromOwnCA(anchors[0], key, now) }
	}
	if id.current, err = id.load(now); err != nil {
		return nil, err
	}
	if anchors != nil {
		id.Anchor = anchors[0]
		return id, nil
	}
	id.Anchor, err = x509.ParseCertificate(id.current.Certificate[len(id.current.Certificate)-1])
	return id, err
}

// Certificate returns the current certificate. If renewing or reloading it
// failed, it returns the old certificate together with the error.
func (id *Identity) Certificate(now time.Time) (_ *tls.Certificate, err error) {
	id.mu.Lock()
	defer id.mu.Unlock()
	if now.Sub(id.loaded).Abs() > id.interval {
		var next *tls.Certificate
		next, err = id.load(now)
		if err == nil {
			id.current = next
		}
		id.loaded = now
	}
	return id.current, err
}

// issueFromOwnCA issues an HTTPS certificate whose key never leaves memory.
func (c *Config) issueFromOwnCA(anchor *x509.Certificate, anchorKey crypto.Signer, now time.Time) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		NotBefore: now.Add(-backdate), NotAfter: now.Add(leafValidity),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	template.Subject.CommonName = "dlmscad"
	for _, host := range c.Hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, anchor, key.Public(), anchorKey)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}

func (c *Config) loadFromFiles(unlock func(string) ([]byte, error), now time.Time) (*tls.Certificate, error) {
	path := c.path(c.TLSCertificate)
	chain, err := ReadCertificates(path)
	if err != nil {
		return nil, err
	}
	leaf := chain[0]
	if now.After(leaf.NotAfter) {
		return nil, input.FileError(path, fmt.Errorf("the certificate expired on %s", leaf.NotAfter.Format(time.DateOnly)))
	}
	for _, host := range c.Hosts {
		if leaf.VerifyHostname(host) != nil {
			return nil, input.FileError(path, hint.With(fmt.Errorf("the certificate is not for the host %q", host),
				"the server's certificate comes first in the file, and must name every host"))
		}
	}
	key, err := readKey(c.path(c.TLSKey), leaf, unlock)
	if err != nil {
		return nil, err
	}
	pair := &tls.Certificate{PrivateKey: key, Leaf: leaf}
	for _, link := range chain {
		pair.Certificate = append(pair.Certificate, link.Raw)
	}
	return pair, nil
}

// ReadCertificates returns a file's certificates, parsed by crypto/x509.
func ReadCertificates(path string) (certificates []*x509.Certificate, err error) {
	data, err := input.ReadFile(path, nil, input.Certificate.FileLimit())
	if err != nil {
		return nil, err
	}
	objects, err := input.All(data, input.Certificate)
	for _, object := range objects {
		c, err := x509.ParseCertificate(object.DER)
		if err != nil {
			return nil, input.FileError(path, err)
		}
		certificates = append(certificates, c)
	}
	return certificates, input.FileError(path, err)
}

// readKey opens the key of a certificate. Unlike a DLMS key, it may be RSA.
func readKey(path string, of *x509.Certificate, unlock func(string) ([]byte, error)) (crypto.Signer, error) {
	data, err := input.ReadFile(path, nil, input.PrivateKey.FileLimit())
	if err != nil {
		return nil, err
	}
	key, err := parseKey(data, func() ([]byte, error) { return unlock(path) })
	if err != nil {
		return nil, input.FileError(path, err)
	}
	if signer, ok := key.(crypto.Signer); ok {
		if public, ok := signer.Public().(interface{ Equal(crypto.PublicKey) bool }); ok && public.Equal(of.PublicKey) {
			return signer, nil
		}
	}
	return nil, input.FileError(path, fmt.Errorf("it is not the key of the certificate for %s", of.Subject))
}

func parseKey(data []byte, passphrase func() ([]byte, error)) (crypto.PrivateKey, error) {
	object, err := input.One(data, input.PrivateKey)
	if err != nil {
		return nil, err
	}
	if key, err := x509.ParsePKCS8PrivateKey(object.DER); err == nil {
		return key, nil
	}
	if key, err := x509.ParseECPrivateKey(object.DER); err == nil {
		return key, nil
	}
	if key, err := x509.ParsePKCS1PrivateKey(object.DER); err == nil {
		return key, nil
	}
	decoded, err := keys.DecodePrivateKey(data, passphrase)
	if errors.Is(err, keys.ErrUnsupported) {
		return nil, hint.With(err, "for HTTPS, only an ECDSA key may be encrypted")
	} else if err != nil {
		return nil, err
	}
	plain, err := decoded.Marshal()
	if err != nil {
		return nil, err
	}
	return x509.ParsePKCS8PrivateKey(plain)
}
