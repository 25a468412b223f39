package config

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
)

const (
	anchorFile    = "ca.pem"
	anchorKeyFile = "ca-key.pem"
	anchorYears   = 30
)

// InitOptions describe a new server.
type InitOptions struct {
	Hosts []string
	// Certificate and Key are the operator's files. Without them the server
	// gets a CA of its own, whose key Passphrase encrypts unless it is nil.
	Certificate, Key string
	Passphrase       []byte
	// Unlock opens Key if that is encrypted.
	Unlock func(path string) ([]byte, error)
}

const configText = `version: %d

# The names and addresses by which clients reach the server.
hosts: %s

%s
# The defaults:
# listen: ":8443"
# http_listen: ""
# ocsp: false
# crl_validity: 30d
# crl_drop_expired: false
# max_connections: 1024
# max_connections_per_address: 256
# private_metrics: false
`

const ownTLS = `# HTTPS uses a certificate from ca.pem, unless you name your own:
# tls_certificate: /etc/dlmscad/fullchain.pem
# tls_key: /etc/dlmscad/key.pem
`

// Init creates the server's folder. It overwrites nothing, and leaves nothing
// behind if it fails.
func Init(dir string, opts InitOptions) (err error) {
	type file struct {
		name string
		data []byte
		mode os.FileMode
	}
	var files []file
	tlsSettings := ownTLS
	if opts.Certificate == "" {
		anchor, key, err := newAnchor(opts.Hosts[0], opts.Passphrase)
		if err != nil {
			return err
		}
		files = []file{{anchorKeyFile, key, 0o600}, {anchorFile, anchor, 0o644}}
	} else {
		tlsSettings, err = operatorSettings(opts)
		if err != nil {
			return err
		}
	}
	hosts, _ := json.Marshal(opts.Hosts) // JSON is YAML, and strings cannot fail
	files = append(files, file{filepath.Base(Path(dir)), fmt.Appendf(nil, configText, version, hosts, tlsSettings), 0o644})

	if _, err := os.Stat(Path(dir)); err == nil {
		return hint.With(fmt.Errorf("%s already exists", Path(dir)), "to change the hosts, edit that file and restart the server")
	}
	if err := durable.MkdirAll(filepath.Join(Folder(dir), "templates"), 0o755); err != nil {
		return err
	}
	for i, f := range files {
		if err := durable.WriteNew(filepath.Join(Folder(dir), f.name), f.data, f.mode); err != nil {
			for _, written := range files[:i] {
				err = errors.Join(err, os.Remove(filepath.Join(Folder(dir), written.name)))
			}
			return err
		}
	}
	return nil
}

// operatorSettings checks the operator's files, and returns the lines that name them.
func operatorSettings(opts InitOptions) (string, error) {
	certificate, errCertificate := filepath.Abs(opts.Certificate)
	key, errKey := filepath.Abs(opts.Key)
	if err := errors.Join(errCertificate, errKey); err != nil {
		return "", err
	}
	c := &Config{Hosts: opts.Hosts, TLSCertificate: certificate, TLSKey: key}
	if _, err := c.loadFromFiles(opts.Unlock, time.Now()); err != nil {
		return "", err
	}
	return fmt.Sprintf("tls_certificate: %s\ntls_key: %s\n", strconv.Quote(certificate), strconv.Quote(key)), nil
}

// newAnchor returns the certificate and key of a CA for HTTPS, as PEM. It is
// separate from the PKI, since a DLMS certificate cannot name a host.
func newAnchor(host string, passphrase []byte) (certificate, key []byte, err error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: fmt.Sprintf("dlmscad HTTPS CA for %.40s", host)},
		NotBefore: time.Now().Add(-backdate), NotAfter: time.Now().AddDate(anchorYears, 0, 0),
		KeyUsage: x509.KeyUsageCertSign, BasicConstraintsValid: true, IsCA: true, MaxPathLenZero: true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	if err != nil {
		return nil, nil, err
	}
	scalar, err := private.Bytes()
	if err != nil {
		return nil, nil, err
	}
	decoded, err := keys.NewPrivateKey(keys.P256, scalar)
	if err != nil {
		return nil, nil, err
	}
	key, err = decoded.PEM(passphrase)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), key, err
}
