package ca

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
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
	folder     pkiFolder
	passphrase func(key string) ([]byte, error)
	online     bool

	mu     sync.Mutex
	keys   map[keys.Fingerprint]*keyAttempt
	tokens hsm.Tokens
}

// newKeyring returns the keyring of a PKI's folder. An online one never opens a
// root's key.
func newKeyring(folder pkiFolder, passphrase func(key string) ([]byte, error), online bool) *keyring {
	return &keyring{folder: folder, passphrase: passphrase, online: online}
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

// add keeps a new key open, so that its CA can sign before it is on record.
func (k *keyring) add(key keptKey) signer {
	a := k.attempt(key.Public(), func() (*keys.PrivateKey, error) { return key.private, nil })
	<-a.done
	return a.signer
}

// signerForCSR opens the key of a CA that may still be waiting for its certificate.
func (k *keyring) signerForCSR(a *authority) (signer, error) {
	key, err := k.openKeyOf(a, k.keyPlace(a))
	return signer{key}, err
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
		_, err = p.keyring.signerWithin(ctx, a)
	}
	return err
}

// signerWithin opens a CA's key when it is first needed, and waits for it until
// ctx ends. It may prompt, so it must not be called inside a transaction.
func (k *keyring) signerWithin(ctx context.Context, a *authority) (signer, error) {
	if err := k.checkMayOpenKey(a); err != nil {
		return signer{}, err
	}
	attempt := k.attempt(a.key, func() (*keys.PrivateKey, error) {
		if err := k.folder.checkCertificateFile(a); err != nil {
			return nil, err
		}
		_ = k.folder.writeCertificateFile(a) // A crash may have lost the file. A read-only folder may still sign.
		return k.openKeyOf(a, k.keyPlace(a))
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
func (k *keyring) openedSigner(a *authority) (signer, error) {
	if err := k.checkMayOpenKey(a); err != nil {
		return signer{}, err
	}
	s, ok := k.opened(a.key)
	if !ok {
		return signer{}, errKeyNotOpen
	}
	return s, nil
}

func (k *keyring) checkMayOpenKey(a *authority) error {
	if err := a.checkHasKey(); err != nil {
		return err
	}
	if k.online && a.isRoot() {
		return refuse(CannotIssue, "CA %q is a root, whose key is never opened online", a.Name)
	}
	return nil
}

// openKeyOf opens the key at a path or URI, which must be a's.
func (k *keyring) openKeyOf(a *authority, place string) (*keys.PrivateKey, error) {
	key, err := k.openKey(place)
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
func (k *keyring) keyPlace(a *authority) string {
	if uri, err := hsm.ParseURI(a.KeyRef); err == nil {
		return uri.WithoutModule().String()
	}
	return k.folder.pathOf(keyRef(a.Name))
}

// locate reads a URI, and finds its module on this machine.
func (k *keyring) locate(text string) (hsm.URI, error) {
	uri, err := hsm.ParseURI(text)
	if err != nil {
		return uri, err
	}
	return uri.Locate(k.folder.Dir)
}

// openKey opens a key by its path or URI.
func (k *keyring) openKey(place string) (*keys.PrivateKey, error) {
	secret := k.passphrase
	if hsm.IsURI(place) {
		uri, err := k.locate(place)
		if err != nil {
			return nil, err
		}
		return fromHSM(k.tokens.Open(uri, secret))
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

// inHSM reports whether a CA's key is in an HSM.
func inHSM(a *authority) bool { return hsm.IsURI(a.KeyRef) }

// isLocal reports whether a CA's key file exists, or its key is in an HSM, which
// is not asked.
func (k *keyring) isLocal(a *authority) bool {
	place := k.keyPlace(a)
	_, err := os.Stat(place)
	return err == nil || hsm.IsURI(place)
}

// tokenOf returns the URI of the token with a CA's key, or "" if the key is a file.
func (k *keyring) tokenOf(a *authority) (string, error) {
	place := k.keyPlace(a)
	if !hsm.IsURI(place) {
		return "", nil
	}
	uri, err := k.locate(place)
	if err != nil {
		return "", err
	}
	return uri.Token().String(), nil
}

// isUnencrypted reports whether a file holds a private key without a passphrase.
func isUnencrypted(path string) bool {
	data, err := input.ReadFile(path, nil, input.PrivateKey.FileLimit())
	if err != nil {
		return false
	}
	_, err = keys.DecodePrivateKey(data, nil)
	return err == nil
}
