package ca

import (
	"context"

	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// KeyOptions says how a CA's new key is kept: in an HSM, or else as
// keys/NAME.pem.
type KeyOptions struct {
	// HSM is a PKCS#11 URI without a PIN. If it names a key that exists, that
	// key is used. Otherwise one is generated in the token. Its module-path is kept
	// in the folder's hsm.modules, and DLMSCA_PKCS11_MODULE overrides that file.
	HSM string
	// Passphrase is called with the file's path and returns what encrypts it,
	// or with the token's URI and returns the PIN. It may be nil only with
	// NoPassphrase.
	Passphrase   func(key string) ([]byte, error)
	NoPassphrase bool
}

// MoveKey records that a CA's key is now found at a PKCS#11 URI, or in
// keys/NAME.pem if uri is empty, after opening it there. It copies no key.
func (p *PKI) MoveKey(ctx context.Context, name, uri string) (*Result, error) {
	a, err := p.authority(ctx, name)
	if err != nil {
		return nil, err
	}
	if a.State == store.External {
		return nil, refusal.Suggest(refusal.New(BadRequest, "CA %q is external, and has no key here", name), hint.AdoptCA)
	}
	if p.opts.Online {
		return nil, errOnline()
	}
	key, err := p.keyring.OpenMoved(a, uri)
	if err != nil {
		return nil, err
	}
	return p.changeCAs(ctx, a.Name, func(tx *caTx) error {
		a := tx.Find(a.Name)
		a.KeyRef = key.Ref
		if err := tx.put(a.CA); err != nil {
			return err
		}
		return tx.saveKey(key)
	})
}
