package signing

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/keys"
)

// A Keyring holds the keys that have been opened. Each key is opened on its own,
// so that a slow passphrase or HSM delays only the CA that needs it.
type Keyring struct {
	folder     layout.Folder
	passphrase func(key string) ([]byte, error)
	online     bool

	mu     sync.Mutex
	keys   map[keys.Fingerprint]*keyAttempt
	tokens hsm.Tokens
}

// NewKeyring returns the keyring of a PKI's folder. An online one never opens a
// root's key.
func NewKeyring(folder layout.Folder, passphrase func(key string) ([]byte, error), online bool) *Keyring {
	return &Keyring{folder: folder, passphrase: passphrase, online: online}
}

// A keyAttempt is one attempt to open a key. Its other fields may be read once
// done is closed.
type keyAttempt struct {
	done   chan struct{}
	signer Signer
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
	a.signer = Signer{key}
}

// attempt returns the current attempt to open a key, and starts one if needed.
func (k *Keyring) attempt(public *keys.PublicKey, open func() (*keys.PrivateKey, error)) *keyAttempt {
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

// Add keeps a new key open, so that its CA can sign before it is on record.
func (k *Keyring) Add(key Key) Signer {
	a := k.attempt(key.Public(), func() (*keys.PrivateKey, error) { return key.private, nil })
	<-a.done
	return a.signer
}

// opened returns a key that is open already. It never waits.
func (k *Keyring) opened(public *keys.PublicKey) (Signer, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	a := k.keys[public.Fingerprint()]
	if a == nil || !a.isDone() || a.err != nil {
		return Signer{}, false
	}
	return a.signer, true
}

// Close ends the HSM sessions. It first gives an interrupted prompt a moment to
// restore the terminal, because the process may exit next.
func (k *Keyring) Close() {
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

// Signer opens a CA's key when it is first needed, and waits for it until
// ctx ends. It may prompt, so it must not be called inside a transaction.
func (k *Keyring) Signer(ctx context.Context, a *hierarchy.Authority) (Signer, error) {
	if err := k.CheckMayOpenKey(a); err != nil {
		return Signer{}, err
	}
	attempt := k.attempt(a.Key, func() (*keys.PrivateKey, error) {
		if err := k.folder.CheckCertificateFile(a); err != nil {
			return nil, err
		}
		_ = k.folder.WriteCertificateFile(a) // A crash may have lost the file. A read-only folder may still sign.
		return k.openKeyOf(a, k.Location(a))
	})
	select {
	case <-attempt.done:
		return attempt.signer, attempt.err
	case <-ctx.Done():
		return Signer{}, fmt.Errorf("waiting for the key of CA %q: %w", a.Name, ctx.Err())
	}
}

// ErrKeyNotOpen means that a transaction needs a key which nobody has opened.
var ErrKeyNotOpen = errors.New("the CA's key is not open")

// OpenedSigner returns a CA's key for use inside a transaction, where a prompt
// would block every other writer.
func (k *Keyring) OpenedSigner(a *hierarchy.Authority) (Signer, error) {
	if err := k.CheckMayOpenKey(a); err != nil {
		return Signer{}, err
	}
	s, ok := k.opened(a.Key)
	if !ok {
		return Signer{}, ErrKeyNotOpen
	}
	return s, nil
}

// CheckMayOpenKey refuses a CA whose key is not in this PKI, and a root if the PKI
// is online.
func (k *Keyring) CheckMayOpenKey(a *hierarchy.Authority) error {
	if err := a.CheckHasKey(); err != nil {
		return err
	}
	if k.online && a.IsRoot() {
		return refusal.New(refusal.CannotIssue, "CA %q is a root, whose key is never opened online", a.Name)
	}
	return nil
}
