package ca

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

// A keyring holds the keys that have been opened. Each key is opened on its own,
// so that a slow passphrase or HSM delays only the CA that needs it.
type keyring struct {
	mu     sync.Mutex
	keys   map[keys.Fingerprint]*keyAttempt
	tokens hsm.Tokens
}

// A keyAttempt is one attempt to open a key. Its other fields may be read once
// done is closed.
type keyAttempt struct {
	done   chan struct{}
	signer signer
	err    error
	ended  time.Time
}

// retryKeyAfter is how long a failure to open a key is remembered, so that the
// cores of a batch do not each ask for the passphrase.
const retryKeyAfter = 5 * time.Second

func (a *keyAttempt) isDone() bool {
	select {
	case <-a.done:
		return true
	default:
		return false
	}
}

// run opens the key. It has a goroutine of its own, where no caller could
// recover from a panic in the passphrase function, so that becomes an error.
func (a *keyAttempt) run(open func() (*keys.PrivateKey, error)) {
	defer func() {
		if a.signer.key == nil && a.err == nil {
			a.err = fmt.Errorf("opening the CA's key panicked: %v", recover())
		}
		a.ended = time.Now()
		close(a.done)
	}()
	key, err := open()
	if err != nil {
		a.err = err
		return
	}
	key.Public().Precompute()
	a.signer = signer{key}
}

// attempt returns the current attempt to open a key, and starts one if needed.
func (k *keyring) attempt(public *keys.PublicKey, open func() (*keys.PrivateKey, error)) *keyAttempt {
	k.mu.Lock()
	defer k.mu.Unlock()
	a := k.keys[public.Fingerprint()]
	if a != nil && (!a.isDone() || a.err == nil || time.Since(a.ended) <= retryKeyAfter) {
		return a
	}
	a = &keyAttempt{done: make(chan struct{})}
	if k.keys == nil {
		k.keys = map[keys.Fingerprint]*keyAttempt{}
	}
	k.keys[public.Fingerprint()] = a
	go a.run(open)
	return a
}

// signer returns the open key with that public half, and calls open if needed.
func (k *keyring) signer(public *keys.PublicKey, open func() (*keys.PrivateKey, error)) (signer, error) {
	a := k.attempt(public, open)
	<-a.done
	return a.signer, a.err
}

// opened returns a key that is open already. It never waits.
func (k *keyring) opened(public *keys.PublicKey) (signer, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	a := k.keys[public.Fingerprint()]
	if a == nil || !a.isDone() || a.err != nil {
		return signer{}, false
	}
	return a.signer, true
}

// close ends the HSM sessions. It first gives an interrupted prompt a moment to
// restore the terminal, because the process may exit next.
func (k *keyring) close() {
	k.mu.Lock()
	attempts := slices.Collect(maps.Values(k.keys))
	k.mu.Unlock()
	grace, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	for _, a := range attempts {
		select {
		case <-a.done:
		case <-grace.Done():
		}
	}
	k.tokens.Close()
}

// OpenKey opens a CA's key now rather than when it first has to sign, so that a
// wrong passphrase shows while someone is there to see it.
func (p *PKI) OpenKey(ctx context.Context, name string) error {
	a, err := p.authority(ctx, name)
	if err == nil {
		_, err = p.signerWithin(ctx, a)
	}
	return err
}

// signerOf opens a CA's key when it is first needed, however long that takes.
func (p *PKI) signerOf(a *authority) (signer, error) {
	return p.signerWithin(context.Background(), a)
}

// signerWithin opens a CA's key when it is first needed, and waits for it until
// ctx ends. It may prompt, so it must not be called inside a transaction.
func (p *PKI) signerWithin(ctx context.Context, a *authority) (signer, error) {
	if err := p.checkMayOpenKey(a); err != nil {
		return signer{}, err
	}
	attempt := p.keyring.attempt(a.key, func() (*keys.PrivateKey, error) {
		if err := p.checkCertificateFile(a); err != nil {
			return nil, err
		}
		_ = p.writeCertificateFile(a) // A crash may have lost the file. A read-only folder may still sign.
		return p.openKeyOf(a, p.keyPlace(a))
	})
	select {
	case <-attempt.done:
		return attempt.signer, attempt.err
	case <-ctx.Done():
		return signer{}, fmt.Errorf("waiting for the key of CA %q: %w", a.Name, ctx.Err())
	}
}

// errKeyNotOpen means that a transaction needs a key which nobody has opened.
var errKeyNotOpen = errors.New("the CA's key is not open")

// openedSigner returns a CA's key for use inside a transaction, where a prompt
// would block every other writer.
func (p *PKI) openedSigner(a *authority) (signer, error) {
	if err := p.checkMayOpenKey(a); err != nil {
		return signer{}, err
	}
	s, ok := p.keyring.opened(a.key)
	if !ok {
		return signer{}, errKeyNotOpen
	}
	return s, nil
}

func (p *PKI) checkMayOpenKey(a *authority) error {
	if err := a.checkHasKey(); err != nil {
		return err
	}
	if p.opts.Online && a.isRoot() {
		return refuse(CannotIssue, "CA %q is a root, whose key is never opened online", a.Name)
	}
	return nil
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
