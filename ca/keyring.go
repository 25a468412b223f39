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
	"github.com/dlmsca/dlmsca/store"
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

// KeyOptions says how a CA's new key is kept: in an HSM, or else as
// keys/NAME.pem.
type KeyOptions struct {
	// HSM is a PKCS#11 URI without a PIN. If it names a key that exists, that
	// key is used. Otherwise one is made in the token. Its module-path is kept
	// in the folder's hsm.modules, and DLMSCA_PKCS11_MODULE overrides that file.
	HSM string
	// Passphrase is called with the file's path and returns what encrypts it,
	// or with the token's URI and returns the PIN. It may be nil only with
	// NoPassphrase.
	Passphrase   func(key string) ([]byte, error)
	NoPassphrase bool
}

// A keptKey is a key, and how it will be found again.
type keptKey struct {
	*keys.PrivateKey
	ref  string
	file []byte  // what is still to be written at ref; nil in an HSM
	uri  hsm.URI // in an HSM: ref, with this machine's module
}

func keptInHSM(key *keys.PrivateKey, uri hsm.URI) keptKey {
	return keptKey{PrivateKey: key, ref: uri.WithoutModule().String(), uri: uri}
}

func (o KeyOptions) check(suite keys.Suite) error {
	if o.HSM == "" {
		return nil
	}
	if suite == keys.GOST {
		return refuse(WrongSuite, "an HSM can hold P-256 and P-384 keys for dlmsca, but no GOST key").fix("leave out --hsm: the key is then an encrypted file")
	}
	_, err := hsm.ParseURI(o.HSM)
	return err
}

// newKey makes the key of the named CA.
func (p *PKI) newKey(name string, suite keys.Suite, o KeyOptions) (keptKey, error) {
	if o.HSM == "" {
		key, err := keys.Generate(suite)
		if err != nil {
			return keptKey{}, err
		}
		return p.sealKey(name, key, o)
	}
	uri, err := p.locate(o.HSM)
	if err != nil {
		return keptKey{}, err
	}
	var key *keys.PrivateKey
	if uri.NamesKey() {
		key, err = fromHSM(p.keyring.tokens.Open(uri, o.Passphrase))
	}
	if !uri.NamesKey() || errors.Is(err, hsm.ErrNoKey) {
		if uri, err = p.keyring.tokens.Generate(uri, "dlmsca-"+name, suite.Size(), o.Passphrase); err == nil {
			key, err = fromHSM(p.keyring.tokens.Open(uri, o.Passphrase))
		}
	}
	if err == nil && key.Suite() != suite {
		err = refuse(WrongSuite, "%v is a %v key, but the CA is to be on %v", uri, key.Suite(), suite).fix("give --suite %d, or name another key", key.Suite())
	}
	return keptInHSM(key, uri), err
}

// sealKey readies a key for the named CA's file.
func (p *PKI) sealKey(name string, key *keys.PrivateKey, o KeyOptions) (kept keptKey, err error) {
	var secret []byte
	path := p.pathOf(keyRef(name))
	if !o.NoPassphrase && o.Passphrase != nil {
		if secret, err = o.Passphrase(path); err != nil {
			return keptKey{}, err
		}
	}
	if !o.NoPassphrase && len(secret) == 0 {
		return keptKey{}, fmt.Errorf("%s needs a passphrase, or the explicit choice of none", path)
	}
	file, err := key.PEM(secret)
	return keptKey{PrivateKey: key, ref: keyRef(name), file: file}, err
}

// MoveKey records that a CA's key is now found at a PKCS#11 URI, or in
// keys/NAME.pem if uri is empty, after opening it there. It copies no key.
func (p *PKI) MoveKey(ctx context.Context, name, uri string) (*Result, error) {
	a, err := p.authority(ctx, name)
	if err != nil {
		return nil, err
	}
	if a.State == store.External {
		return nil, refuse(BadRequest, "CA %q is another's, and has no key here", name).fix("dlmsca ca adopt takes a CA over")
	}
	if p.opts.Online {
		return nil, errOnline()
	}
	kept, place := keptKey{ref: keyRef(a.Name)}, p.pathOf(keyRef(a.Name))
	if uri != "" {
		located, err := p.locate(uri)
		if err != nil {
			return nil, err
		}
		kept, place = keptInHSM(nil, located), located.String()
	}
	if _, err := p.openKeyOf(a, place); err != nil {
		return nil, err
	}
	return p.reform(ctx, a.Name, func(f *reform) error {
		a := f.find(a.Name)
		a.KeyRef = kept.ref
		if err := f.put(a.CA); err != nil {
			return err
		}
		return f.keep(kept)
	})
}
