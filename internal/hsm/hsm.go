// Package hsm keeps ECDSA keys in a PKCS#11 token. It needs cgo; a build
// without it refuses every token with a message that says so.
//
// Start with [ParseURI] and a zero [Tokens].
package hsm

import (
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"go.step.sm/crypto/kms/apiv1"
	"go.step.sm/crypto/kms/pkcs11"

	"github.com/dlmsca/dlmsca/internal/hint"
)

var (
	// ErrPIN means that the token refused the PIN.
	ErrPIN = hint.With(errors.New("wrong PIN"),
		"the PIN comes from --passphrase-file, else from DLMSCA_PASSPHRASE, else from a prompt; a token locks after a few wrong ones")
	// ErrNoKey means that the token holds no such key.
	ErrNoKey = errors.New("the token holds no such key pair")

	errNotBuilt = hint.With(errors.New("this build of dlmsca has no HSM support"), "build it with a C compiler and CGO_ENABLED=1")
)

// connect is a variable so that a test can count the logins.
var connect = pkcs11.New

// A PIN is asked for a token's PIN when that is first needed.
type PIN func(token string) ([]byte, error)

// Tokens logs in to each token once. A PIN that a token has refused is never
// sent to it again. It is safe for concurrent use.
type Tokens struct {
	mu   sync.Mutex
	open map[URI]*token
}

// reconnectAfter spares a token that is away a login for every request.
const reconnectAfter = time.Second

type token struct {
	uri URI

	mu      sync.RWMutex // held for reading while signing
	kms     *pkcs11.PKCS11
	signers map[URI]crypto.Signer
	pin     []byte // the one that worked, for logging in again
	refused map[[sha256.Size]byte]bool
	lost    error // why there is no session any more
	lostAt  time.Time
}

func (t *Tokens) token(u URI) *token {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[URI]*token{}
	}
	if u = u.Token(); t.open[u] == nil {
		t.open[u] = &token{uri: u, refused: map[[sha256.Size]byte]bool{}}
	}
	return t.open[u]
}

// Open returns the key that u names. It outlives a loss of the token, and signs
// again once that is back.
func (t *Tokens) Open(u URI, ask PIN) (crypto.Signer, error) {
	if !u.NamesKey() {
		return nil, hint.With(fmt.Errorf("%v names a token, but no key", u), "add object=LABEL or id=ID")
	}
	tk := t.token(u)
	tk.mu.Lock()
	defer tk.mu.Unlock()
	s, err := tk.find(u, ask)
	if err != nil {
		return nil, err
	}
	return &key{tk, u, s.Public()}, nil
}

// Generate makes a key on P-256 or P-384, by its size in bytes, that cannot
// leave the token, and returns its URI. Unless u says otherwise, the key's
// label begins with label.
func (t *Tokens) Generate(u URI, label string, size int, ask PIN) (URI, error) {
	tk := t.token(u)
	tk.mu.Lock()
	defer tk.mu.Unlock()
	if err := tk.login(ask); err != nil {
		return URI{}, err
	}
	u = u.withNewKey(label)
	algorithm := apiv1.ECDSAWithSHA256
	if size == 48 {
		algorithm = apiv1.ECDSAWithSHA384
	}
	if _, err := tk.kms.CreateKey(&apiv1.CreateKeyRequest{Name: u.key(), SignatureAlgorithm: algorithm}); err != nil {
		return URI{}, fmt.Errorf("%v: the HSM could not make a key: %w", tk.uri, err)
	}
	return u, nil
}

// Close ends all sessions and forgets the PINs.
func (t *Tokens) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, tk := range t.open {
		tk.mu.Lock()
		tk.drop(errors.New("the session is closed"))
		clear(tk.pin)
		tk.pin = nil
		tk.mu.Unlock()
	}
}

func (t *token) drop(cause error) {
	if t.kms != nil {
		_ = t.kms.Close() // nothing is left to save
	}
	t.kms, t.lost, t.lostAt = nil, cause, time.Now()
}

func (t *token) login(ask PIN) (err error) {
	pin := t.pin
	switch {
	case !built:
		return fmt.Errorf("%v: %w", t.uri, errNotBuilt)
	case t.kms != nil:
		return nil
	case pin == nil && ask != nil:
		if pin, err = ask(t.uri.String()); err != nil {
			return fmt.Errorf("%v: %w", t.uri, err)
		}
	}
	if len(pin) == 0 {
		return fmt.Errorf("%v: the token needs a PIN, and none was given", t.uri)
	}
	if t.refused[sha256.Sum256(pin)] {
		return fmt.Errorf("%v: %w", t.uri, ErrPIN)
	}
	kms, err := connect(context.Background(), apiv1.Options{URI: t.uri.String(), Pin: string(pin)})
	if err != nil {
		if strings.Contains(err.Error(), "CKR_PIN_") {
			t.refused[sha256.Sum256(pin)], t.pin = true, nil
		}
		return fmt.Errorf("%v: %w", t.uri, explain(err))
	}
	t.kms, t.signers, t.pin = kms, map[URI]crypto.Signer{}, []byte(string(pin))
	return nil
}

// explain goes by the message, since the errors' types exist only with cgo.
func explain(err error) error {
	switch text := err.Error(); {
	case strings.Contains(text, "CKR_PIN_LOCKED"), strings.Contains(text, "CKR_PIN_EXPIRED"):
		return hint.With(errors.New("the token's PIN is locked or has expired"), "its security officer must set a new one")
	case strings.Contains(text, "CKR_PIN_"):
		return ErrPIN
	case strings.Contains(text, "failed to open module"):
		return hint.With(errors.New("the PKCS#11 module cannot be loaded"),
			"name the HSM's library in %s, with module-path in the URI, or in the PKI's %s; without any, p11-kit's proxy is used", ModuleVariable, ModulesFile)
	case strings.Contains(text, "could not find PKCS#11 token"):
		return hint.With(errors.New("there is no such token"), "check that the HSM is connected, the token's label, and its library (%s)", ModuleVariable)
	}
	return fmt.Errorf("the HSM is not available: %w", err)
}

func (t *token) find(u URI, ask PIN) (crypto.Signer, error) {
	if err := t.login(ask); err != nil {
		return nil, err
	}
	if s := t.signers[u]; s != nil {
		return s, nil
	}
	s, err := t.kms.CreateSigner(&apiv1.CreateSignerRequest{SigningKey: u.key()})
	if errors.Is(err, apiv1.NotFoundError{}) || err != nil && strings.HasSuffix(err.Error(), "not found") {
		return nil, fmt.Errorf("%v: %w", u, ErrNoKey)
	} else if err != nil {
		err = fmt.Errorf("%v: %w", u, explain(err))
		t.drop(err)
		return nil, err
	}
	t.signers[u] = s
	return s, nil
}

type key struct {
	token  *token
	uri    URI
	public crypto.PublicKey
}

func (k *key) Public() crypto.PublicKey { return k.public }

func (k *key) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	t := k.token
	t.mu.RLock()
	if s := t.signers[k.uri]; t.kms != nil && s != nil {
		if signature, err := s.Sign(random, digest, opts); err == nil {
			t.mu.RUnlock()
			return signature, nil
		}
	}
	t.mu.RUnlock()

	// The session is gone, or has failed: try a new one.
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.kms == nil && time.Since(t.lostAt) < reconnectAfter {
		return nil, t.lost
	}
	t.drop(nil)
	s, err := t.find(k.uri, nil)
	if err == nil {
		var signature []byte
		if signature, err = s.Sign(random, digest, opts); err == nil {
			return signature, nil
		}
		err = fmt.Errorf("%v: %w", k.uri, explain(err))
	}
	t.drop(hint.With(fmt.Errorf("the HSM has gone away: %w", err), "once it is back, repeat the command: nothing is lost or doubled"))
	return nil, t.lost
}
