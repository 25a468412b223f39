package vault

import (
	"errors"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
)

// chooseHSMKey returns the URI for the header: that of the key which p names, or
// of a new one. The module's path is saved beside the vault, as for a PKI.
func chooseHSMKey(dir string, p Protection) (string, error) {
	given, err := hsm.ParseURI(p.HSM)
	if err != nil {
		return "", err
	}
	u, err := given.Locate(dir)
	if err != nil {
		return "", err
	}
	var tokens hsm.Tokens
	defer tokens.Close()
	if !u.NamesKey() {
		u, err = tokens.GenerateSecret(u, "dlmsca-vault", pinOf(p.Secret))
	} else { // Only a module that works is remembered.
		_, err = tokens.Derive(u, randomBytes(saltSize), pinOf(p.Secret))
	}
	if err != nil {
		return "", err
	}
	return u.WithoutModule().String(), u.Remember(dir)
}

func deriveInHSM(dir, uri string, salt, pin []byte) ([]byte, error) {
	u, err := hsm.ParseURI(uri)
	if err != nil {
		return nil, err
	}
	// A module is code that receives the PIN, so a vault's content must not choose it.
	if u != u.WithoutModule() || !u.NamesKey() {
		return nil, errors.New("the vault's header must name a key in an HSM, and no module")
	}
	u, err = u.Locate(dir)
	if err != nil {
		return nil, err
	}
	var tokens hsm.Tokens
	defer tokens.Close()
	return tokens.Derive(u, salt, pinOf(pin))
}

// explainPIN replaces the hint for a wrong PIN, which is meant for a CA's key.
func explainPIN(err error) error {
	if errors.Is(err, hsm.ErrPIN) {
		return hint.Suggest(err, hint.VaultCheckPIN)
	}
	return err
}

func pinOf(pin []byte) hsm.PIN {
	return func(string) ([]byte, error) { return pin, nil }
}
