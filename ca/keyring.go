package ca

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

// A keyring holds the keys that have been opened.
type keyring struct {
	mu     sync.Mutex
	keys   map[keys.Fingerprint]openedKey
	tokens hsm.Tokens
}

type openedKey struct {
	signer signer
	err    error
	when   time.Time
}

// retryKeyAfter is how long a failure to open a key stands, so that the cores
// of a batch do not each ask for the passphrase.
const retryKeyAfter = 5 * time.Second

// signer returns the open key with that public half, calling open if need be.
func (k *keyring) signer(public *keys.PublicKey, open func() (*keys.PrivateKey, error)) (signer, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	opened, ok := k.keys[public.Fingerprint()]
	if !ok || opened.err != nil && time.Since(opened.when) > retryKeyAfter {
		if opened.signer.key, opened.err = open(); opened.err == nil {
			opened.signer.key.Public().Precompute()
		}
		opened.when = time.Now()
		if k.keys == nil {
			k.keys = map[keys.Fingerprint]openedKey{}
		}
		k.keys[public.Fingerprint()] = opened
	}
	return opened.signer, opened.err
}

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
	return p.keyring.signer(a.key, func() (*keys.PrivateKey, error) {
		if err := p.checkCertificateFile(a); err != nil {
			return nil, err
		}
		_ = p.writeCertificateFile(a) // heals a crash; a read-only folder may still sign
		return p.openKeyOf(a, p.keyPlace(a))
	})
}

// openKeyOf opens the key at a path or URI, which must be a's.
func (p *PKI) openKeyOf(a *authority, place string) (*keys.PrivateKey, error) {
	key, err := p.openKey(place)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, hint.With(err, "put the CA's key back in its place, or run this where the key is kept")
	} else if err != nil {
		return nil, err
	}
	if !key.Public().Equal(a.publicKey()) {
		return nil, hint.With(fmt.Errorf("%s: the key does not match the certificate of CA %q", place, a.Name),
			"put back that CA's own key, from a backup")
	}
	return key, nil
}

// keyRef is how the store names a CA's key file, wherever the folder is moved.
func keyRef(name string) string { return "keys/" + name + ".pem" }

// keyPlace returns the path or URI of a CA's key. Others may be able to write to
// the store, so it chooses neither the file that is read nor the module that is
// loaded.
func (p *PKI) keyPlace(a *authority) string {
	if uri, err := hsm.ParseURI(a.KeyRef); err == nil {
		return uri.WithoutModule().String()
	}
	return p.pathOf(keyRef(a.Name))
}

// locate reads a URI, and finds its module on this machine.
func (p *PKI) locate(text string) (hsm.URI, error) {
	uri, err := hsm.ParseURI(text)
	if err != nil {
		return uri, err
	}
	return uri.Locate(p.dir)
}

// openKey opens a key by its path or URI.
func (p *PKI) openKey(place string) (*keys.PrivateKey, error) {
	secret := p.opts.Passphrase
	if hsm.IsURI(place) {
		uri, err := p.locate(place)
		if err != nil {
			return nil, err
		}
		return fromHSM(p.keyring.tokens.Open(uri, secret))
	}
	data, err := input.ReadFile(place, nil, input.PrivateKey.FileLimit())
	if err != nil {
		return nil, err
	}
	var passphrase func() ([]byte, error)
	if secret != nil {
		passphrase = func() ([]byte, error) { return secret(place) }
	}
	key, err := keys.DecodePrivateKey(data, passphrase)
	return key, input.FileError(place, err)
}

func fromHSM(s crypto.Signer, err error) (*keys.PrivateKey, error) {
	if err != nil {
		return nil, err
	}
	return keys.FromSigner(s)
}
