package signing

import (
	"fmt"

	"github.com/dlmsca/dlmsca/keys"
)

// A ResponderKey is the key of a delegated OCSP responder. It exists only in memory.
type ResponderKey struct{ key *keys.PrivateKey }

// NewResponderKey generates a key.
func NewResponderKey(suite keys.Suite) (ResponderKey, error) {
	key, err := keys.Generate(suite)
	if err != nil {
		return ResponderKey{}, err
	}
	key.Public().Precompute()
	return ResponderKey{key}, nil
}

// Public returns the public key.
func (k ResponderKey) Public() *keys.PublicKey { return k.key.Public() }

// Sign signs a response, and verifies the signature, because a faulty one can
// reveal the key.
func (k ResponderKey) Sign(message []byte) (keys.Algorithm, []byte, error) {
	algorithm := k.key.Suite().Algorithm()
	signature, err := k.key.Sign(message)
	if err == nil {
		err = k.key.Public().Verify(algorithm, message, signature)
	}
	if err != nil {
		return keys.Algorithm{}, nil, fmt.Errorf("the responder's key failed to sign: %w", err)
	}
	return algorithm, signature, nil
}
