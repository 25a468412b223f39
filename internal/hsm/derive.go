package hsm

import (
	"fmt"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// GenerateSecret creates an AES-256 key that cannot leave the token, and returns
// its URI. Its label begins with label.
func (t *Tokens) GenerateSecret(u URI, label string, ask PIN) (URI, error) {
	tk := t.token(u)
	tk.mu.Lock()
	defer tk.mu.Unlock()
	if err := tk.login(ask); err != nil {
		return URI{}, err
	}
	u = u.withNewKey(label)
	if err := tk.session.generateSecret(u.id, u.object); err != nil {
		return URI{}, fmt.Errorf("%v: the HSM could not generate an AES key: %w", tk.uri, err)
	}
	return u, nil
}

// Derive returns a secret that only the token's AES key can compute: the
// encryption of salt in CBC mode, with a zero IV. Every HSM offers that
// mechanism. The salt must be random, and a multiple of 16 bytes long.
func (t *Tokens) Derive(u URI, salt []byte, ask PIN) ([]byte, error) {
	tk := t.token(u)
	tk.mu.Lock()
	defer tk.mu.Unlock()
	if err := tk.login(ask); err != nil {
		return nil, err
	}
	for _, reading := range u.readings() {
		secret, err := tk.session.encryptCBC(reading.id, reading.object, salt)
		if err != nil {
			return nil, fmt.Errorf("%v: %w", u, translateError(err))
		}
		if secret != nil {
			return secret, nil
		}
	}
	return nil, hint.With(fmt.Errorf("%v: the token holds no such AES key", u), "check the token, and the key's label and id")
}
