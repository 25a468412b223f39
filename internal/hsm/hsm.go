// Package hsm keeps ECDSA keys, and the AES key of a vault, in a PKCS#11 token. It needs cgo; a build
// without it refuses every token with a message that says so.
//
// Start with [ParseURI] and a zero [Tokens].
package hsm

import (
	"crypto"
	"crypto/elliptic"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/dlmsca/dlmsca/internal/hint"
)

var (
	// ErrPIN means that the token refused the PIN.
	ErrPIN = hint.Suggest(errors.New("wrong PIN"), hint.HSMCheckPIN)
	// ErrNoKey means that the token holds no such key.
	ErrNoKey = errors.New("the token holds no such key pair")
	// ErrUnavailable means that the token is missing or has failed. That may be temporary.
	ErrUnavailable = errors.New("the HSM is not available")

	errNoModule = hint.With(errors.New("the PKCS#11 module cannot be loaded"),
		"name the HSM's library in %s, with module-path in the URI, or in the PKI's %s; without any, p11-kit's proxy is used", ModuleVariable, ModulesFile)
	errNotBuilt = hint.With(errors.New("this build of dlmsca has no HSM support"), "build it with a C compiler and CGO_ENABLED=1")
)

// An unavailableError is an [ErrUnavailable] with a message of its own.
type unavailableError struct{ error }

func unavailable(err error) error               { return unavailableError{err} }
func (e unavailableError) Unwrap() error        { return e.error }
func (e unavailableError) Is(target error) bool { return target == ErrUnavailable }

// connect is a variable so that a test can count the logins.
var connect = openSession

// A PIN is a function that returns a token's PIN. It is called when the PIN is first
// needed.
type PIN func(token string) ([]byte, error)

// Tokens logs in to each token once. A PIN that a token has refused is never
// sent to it again. It is safe for concurrent use.
type Tokens struct {
	mu   sync.Mutex
	open map[URI]*token
	keys map[URI]*key // by URI without the module
}

func (t *Tokens) token(u URI) *token {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[URI]*token{}
		t.keys = map[URI]*key{}
	}
	u = u.Token()
	if t.open[u] == nil {
		t.open[u] = &token{uri: u, refused: map[[sha256.Size]byte]bool{}}
	}
	return t.open[u]
}

// Open returns the key that u names. If the token becomes unavailable, the key stays
// usable, and signs again once the token is back.
func (t *Tokens) Open(u URI, ask PIN) (crypto.Signer, error) {
	if !u.NamesKey() {
		return nil, hint.With(fmt.Errorf("%v names a token, but no key", u), "add object=LABEL or id=ID")
	}
	tk := t.token(u)
	tk.mu.Lock()
	exact, s, err := tk.find(u, ask)
	tk.mu.Unlock()
	if err != nil {
		return nil, err
	}
	k := &key{token: tk, uri: exact, public: s.Public()}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.keys[exact.WithoutModule()] = k
	return k, nil
}

// KeyInfo describes a key in a token.
type KeyInfo struct {
	// URI names the key without ambiguity, as it should be stored.
	URI URI
	// Extractable means that the token lets the key be exported (CKA_EXTRACTABLE).
	Extractable bool
}

// Describe returns what the token says of a key that has been opened.
func (t *Tokens) Describe(u URI) (KeyInfo, error) {
	tk := t.token(u)
	tk.mu.Lock()
	defer tk.mu.Unlock()
	exact, s, err := tk.find(u, nil)
	if err != nil {
		return KeyInfo{}, err
	}
	extractable, err := tk.session.extractable(s)
	if err != nil {
		return KeyInfo{}, fmt.Errorf("%v: %w", u, translateError(err))
	}
	return KeyInfo{URI: exact, Extractable: extractable}, nil
}

// Generate creates a key that cannot leave the token, and returns its URI. The size
// in bytes selects P-256 or P-384. Unless u names the key, its label begins with
// label.
func (t *Tokens) Generate(u URI, label string, size int, ask PIN) (URI, error) {
	tk := t.token(u)
	tk.mu.Lock()
	defer tk.mu.Unlock()
	if err := tk.login(ask); err != nil {
		return URI{}, err
	}
	u = u.withNewKey(label)
	curve := elliptic.P256()
	if size == 48 {
		curve = elliptic.P384()
	}
	if err := tk.session.generate(u.id, u.object, curve); err != nil {
		return URI{}, fmt.Errorf("%v: the HSM could not generate a key: %w", tk.uri, err)
	}
	return u, nil
}

// Close ends all sessions and forgets the PINs.
func (t *Tokens) Close() {
	t.mu.Lock()
	tokens := slices.Collect(maps.Values(t.open))
	t.mu.Unlock()
	for _, tk := range tokens {
		tk.mu.Lock()
		tk.disconnect()
		clear(tk.pin)
		tk.pin = nil
		tk.mu.Unlock()
	}
}
