package signing

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

// openKeyOf opens the key at a path or URI, which must be a's.
func (k *Keyring) openKeyOf(a *hierarchy.Authority, place string) (*keys.PrivateKey, error) {
	key, err := k.openKey(place)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, hint.With(err, "put the CA's key back in its place, or run this where the key is kept")
	} else if err != nil {
		return nil, err
	}
	if !key.Public().Equal(a.PublicKey()) {
		return nil, hint.With(fmt.Errorf("%s: the key does not match the certificate of CA %q", place, a.Name),
			"put back that CA's own key, from a backup")
	}
	return key, nil
}

// Location returns the path or URI of a CA's key. Others may be able to write to
// the store, so the store never decides which file is read or which module is
// loaded.
func (k *Keyring) Location(a *hierarchy.Authority) string {
	if uri, err := hsm.ParseURI(a.KeyRef); err == nil {
		return uri.WithoutModule().String()
	}
	return k.folder.Path(layout.KeyRef(a.Name))
}

// locate reads a URI, and finds its module on this machine.
func (k *Keyring) locate(text string) (hsm.URI, error) {
	uri, err := hsm.ParseURI(text)
	if err != nil {
		return uri, err
	}
	return uri.Locate(k.folder.Dir)
}

// openKey opens a key by its path or URI.
func (k *Keyring) openKey(place string) (*keys.PrivateKey, error) {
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

// SignerForCSR opens the key of a CA that may still be waiting for its certificate.
func (k *Keyring) SignerForCSR(a *hierarchy.Authority) (Signer, error) {
	key, err := k.openKeyOf(a, k.Location(a))
	return Signer{key}, err
}

// InHSM reports whether a CA's key is in an HSM.
func InHSM(a *hierarchy.Authority) bool { return hsm.IsURI(a.KeyRef) }

// IsLocal reports whether a CA's key file exists, or its key is in an HSM. It does
// not contact the HSM.
func (k *Keyring) IsLocal(a *hierarchy.Authority) bool {
	place := k.Location(a)
	_, err := os.Stat(place)
	return err == nil || hsm.IsURI(place)
}

// TokenOf returns the URI of the token with a CA's key, or "" if the key is a file.
func (k *Keyring) TokenOf(a *hierarchy.Authority) (string, error) {
	place := k.Location(a)
	if !hsm.IsURI(place) {
		return "", nil
	}
	uri, err := k.locate(place)
	if err != nil {
		return "", err
	}
	return uri.Token().String(), nil
}

// Probe tests that a CA's HSM answers. If the PKI is online, it also opens the
// key.
func (k *Keyring) Probe(ctx context.Context, a *hierarchy.Authority) error {
	if k.online {
		if _, err := k.Signer(ctx, a); err != nil {
			return err
		}
	}
	place := k.Location(a)
	if !hsm.IsURI(place) {
		return nil
	}
	uri, err := k.locate(place)
	if err != nil {
		return err
	}
	return k.tokens.Check(uri)
}

// IsUnencrypted reports whether a file holds a private key without a passphrase.
func IsUnencrypted(path string) bool {
	data, err := input.ReadFile(path, nil, input.PrivateKey.FileLimit())
	if err != nil {
		return false
	}
	_, err = keys.DecodePrivateKey(data, nil)
	return err == nil
}
