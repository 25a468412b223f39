package hsm

import (
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// reconnectAfter is the least time between attempts to reconnect, so that an
// unavailable token does not get a login for every request.
const reconnectAfter = time.Second

// A key is an open key pair. It outlives the session in which it was found.
type key struct {
	token  *token
	uri    URI
	public crypto.PublicKey

	signFailed atomic.Bool // whether the last signature failed

	// These are guarded by the token's mutex.
	reconnectErr      error // why the last reconnection failed
	reconnectFailedAt time.Time
}

func (k *key) Public() crypto.PublicKey { return k.public }

func (k *key) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) (signature []byte, err error) {
	err = k.use(func(_ *session, s crypto.Signer) (err error) {
		signature, err = s.Sign(random, digest, opts)
		return err
	})
	k.signFailed.Store(err != nil)
	return signature, err
}

// check reads an attribute, which adds no signature to the HSM's audit log.
// After a failed signature only another one shows that the key works again, so
// it signs random bytes and discards the result.
func (k *key) check() error {
	if k.signFailed.Load() {
		digest := make([]byte, sha256.Size)
		_, _ = rand.Read(digest) // never fails
		_, err := k.Sign(rand.Reader, digest, crypto.SHA256)
		return err
	}
	return k.use(func(session *session, s crypto.Signer) error {
		_, err := session.extractable(s)
		return err
	})
}

// use runs an operation on the key, in a new session if the present one fails.
func (k *key) use(operation func(*session, crypto.Signer) error) error {
	t := k.token
	t.mu.RLock()
	s := t.signers[k.uri]
	done := s != nil && operation(t.session, s) == nil
	t.mu.RUnlock()
	if done {
		return nil
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(k.reconnectFailedAt) < reconnectAfter {
		return k.reconnectErr
	}
	try := func() error {
		_, s, err := t.find(k.uri, nil)
		if err != nil {
			return err
		}
		if err := operation(t.session, s); err != nil {
			return fmt.Errorf("%v: %w", k.uri, translateError(err))
		}
		return nil
	}
	// Another caller may have reconnected in the meantime.
	if t.session != nil && try() == nil {
		return nil
	}
	t.disconnect()
	err := try()
	if err == nil {
		return nil
	}
	k.reconnectErr = hint.With(unavailable(fmt.Errorf("the connection to the HSM was lost: %w", err)),
		"try again once it is available: nothing is lost or issued twice")
	k.reconnectFailedAt = time.Now()
	return k.reconnectErr
}

// Check returns an error if a key cannot be used now. It never asks for a PIN:
// for a key that is not open it only looks for the token, and returns nil if
// this machine cannot load the module, since that says nothing of the token.
func (t *Tokens) Check(u URI) error {
	t.mu.Lock()
	k := t.keys[u.WithoutModule()]
	t.mu.Unlock()
	if k != nil {
		return k.check()
	}
	if !hsmSupported {
		return nil
	}
	session, err := connect(u, nil)
	if err == nil {
		session.close()
		return nil
	}
	err = translateError(err)
	if errors.Is(err, errNoModule) {
		return nil
	}
	return fmt.Errorf("%v: %w", u.Token(), err)
}
