package ca

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

// A signer is a CA's open key. Nothing else in the engine signs, and it takes
// only what lint has approved.
type signer struct{ key *keys.PrivateKey }

func (s signer) signCertificate(approved profiles.Approved) (*cert.Certificate, error) {
	return sign(s, approved, cert.Assemble)
}

func (s signer) signCRL(approved profiles.Approved) (*crl.List, error) {
	return sign(s, approved, crl.Assemble)
}

// sign verifies what it has signed: a faulty signature would cost a site
// visit, and can give the key away.
func sign[T interface{ CheckSignature(*keys.PublicKey) error }](s signer, approved profiles.Approved,
	assemble func([]byte, keys.Algorithm, []byte) (T, error)) (signed T, err error) {
	var none T
	tbs := approved.Bytes()
	if len(tbs) == 0 {
		return none, errors.New("nothing was approved for signing")
	}
	signature, err := s.key.Sign(tbs)
	if err != nil {
		return none, fmt.Errorf("the CA's key failed to sign: %w", err)
	}
	if signed, err = assemble(tbs, approved.Algorithm(), signature); err != nil {
		return none, err
	}
	if err := signed.CheckSignature(s.key.Public()); err != nil {
		return none, fmt.Errorf("the CA's key made a faulty signature, which was thrown away: %w", err)
	}
	return signed, nil
}

// newSerial returns 16 bytes: the bits 01, which keep it positive and of one
// length, 46 bits of milliseconds, so that the store's index grows at its end,
// and 80 random bits.
func newSerial(now time.Time) cert.Serial {
	var serial [16]byte
	binary.BigEndian.PutUint64(serial[:], 1<<62|uint64(now.UnixMilli())<<16&(1<<62-1))
	_, _ = rand.Read(serial[6:]) // never fails
	return cert.SerialFromBytes(serial[:])
}

// A keyring holds the keys that have been opened.
type keyring struct {
	mu   sync.Mutex
	keys map[keys.Fingerprint]openedKey
}

type openedKey struct {
	signer signer
	err    error
	when   time.Time
}

// retryKeyAfter is how long a failure to open a key stands, so that the cores
// of a batch do not each ask for the passphrase, or use up a PIN's tries.
const retryKeyAfter = 5 * time.Second

// OpenKey opens a CA's key now rather than when it first has to sign, so that a
// wrong passphrase shows while someone is there to see it.
func (p *PKI) OpenKey(ctx context.Context, name string) error {
	a, err := p.authority(ctx, name)
	if err == nil {
		_, err = p.signerOf(a)
	}
	return err
}

// signerOf opens a CA's key when it is first needed.
func (p *PKI) signerOf(a *authority) (signer, error) {
	if err := a.checkHasKey(); err != nil {
		return signer{}, err
	}
	if p.opts.Online && a.isRoot() {
		return signer{}, refuse(CannotIssue, "CA %q is a root, whose key is never opened online", a.Name)
	}
	p.keyring.mu.Lock()
	defer p.keyring.mu.Unlock()
	opened, ok := p.keyring.keys[a.key.Fingerprint()]
	if !ok || opened.err != nil && time.Since(opened.when) > retryKeyAfter {
		opened.signer, opened.err = p.openSigner(a)
		opened.when = time.Now()
		if p.keyring.keys == nil {
			p.keyring.keys = map[keys.Fingerprint]openedKey{}
		}
		p.keyring.keys[a.key.Fingerprint()] = opened
	}
	return opened.signer, opened.err
}

func (p *PKI) openSigner(a *authority) (signer, error) {
	if err := p.checkCertificateFile(a); err != nil {
		return signer{}, err
	}
	key, err := p.openKey(a.KeyRef)
	if err != nil {
		return signer{}, err
	}
	if !key.Public().Equal(a.key) {
		return signer{}, hint.With(fmt.Errorf("%s: the key does not match the certificate of CA %q", p.keyPath(a.KeyRef), a.Name),
			"put back that CA's own key, from a backup")
	}
	key.Public().Precompute()
	return signer{key}, nil
}

// keyRef is how the store names a CA's key file, wherever the folder is moved.
func keyRef(name string) string { return "keys/" + name + ".pem" }

func (p *PKI) keyPath(ref string) string { return filepath.Join(p.dir, filepath.FromSlash(ref)) }

func (p *PKI) openKey(ref string) (*keys.PrivateKey, error) {
	path := p.keyPath(ref)
	data, err := input.ReadFile(path, nil, input.PrivateKey.FileLimit())
	if err != nil {
		return nil, hint.With(err, "put the CA's key back in its place, or run this where the key is kept")
	}
	var passphrase func() ([]byte, error)
	if p.opts.Passphrase != nil {
		passphrase = func() ([]byte, error) { return p.opts.Passphrase(path) }
	}
	key, err := keys.DecodePrivateKey(data, passphrase)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	return key, nil
}

// checkCertificateFile guards against a folder put together from two PKIs. The
// store holds the certificate that counts, but people hand out the file.
func (p *PKI) checkCertificateFile(a *authority) error {
	path := p.certPath(a.Name)
	data, err := input.ReadFile(path, nil, input.Certificate.FileLimit())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	certificates, err := cert.Decode(data)
	if err == nil {
		if key, _ := certificates[0].PublicKey(); !a.key.Equal(key) {
			err = fmt.Errorf("the certificate does not match the key of CA %q in the store", a.Name)
		}
	}
	if err != nil {
		return input.FileError(path, hint.With(err, "move it away, and write it anew: dlmsca show %v --out %s", a.cert.Serial(), path))
	}
	return nil
}
