package ca

import (
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// KeyOptions says how a CA's new key is kept: in an HSM, or else as
// keys/NAME.pem.
type KeyOptions struct {
	// HSM is a PKCS#11 URI without a PIN. If it names a key that exists, that
	// key is used. Otherwise one is made in the token. Its module-path is kept
	// in the folder's hsm.modules, and DLMSCA_PKCS11_MODULE overrides that file.
	HSM string
	// Passphrase is called with the file's path and returns what encrypts it,
	// or with the token's URI and returns the PIN. It may be nil only with
	// NoPassphrase.
	Passphrase   func(key string) ([]byte, error)
	NoPassphrase bool
}

// A keptKey is a key, and how it will be found again.
type keptKey struct {
	*keys.PrivateKey
	ref  string
	file []byte  // what is still to be written at ref; nil in an HSM
	uri  hsm.URI // in an HSM: ref, with this machine's module

	extractable bool // in an HSM: the token lets the key be exported
}

// keptInHSM describes a key that has been opened at uri.
func (p *PKI) keptInHSM(key *keys.PrivateKey, uri hsm.URI) (keptKey, error) {
	info, err := p.keyring.tokens.Describe(uri)
	if err != nil {
		return keptKey{}, err
	}
	return keptKey{PrivateKey: key, ref: info.URI.WithoutModule().String(), uri: info.URI, extractable: info.Extractable}, nil
}

func (o KeyOptions) check(suite keys.Suite) error {
	if o.HSM == "" {
		return nil
	}
	if suite == keys.GOST {
		return refuse(WrongSuite, "an HSM can hold P-256 and P-384 keys for dlmsca, but no GOST key").fix("leave out --hsm: the key is then an encrypted file")
	}
	_, err := hsm.ParseURI(o.HSM)
	return err
}

// newKey makes the key of the named CA.
func (p *PKI) newKey(name string, suite keys.Suite, o KeyOptions) (keptKey, error) {
	if o.HSM == "" {
		key, err := keys.Generate(suite)
		if err != nil {
			return keptKey{}, err
		}
		return p.sealKey(name, key, o)
	}
	uri, err := p.locate(o.HSM)
	if err != nil {
		return keptKey{}, err
	}
	var key *keys.PrivateKey
	if uri.NamesKey() {
		key, err = fromHSM(p.keyring.tokens.Open(uri, o.Passphrase))
	}
	if !uri.NamesKey() || errors.Is(err, hsm.ErrNoKey) {
		if uri, err = p.keyring.tokens.Generate(uri, "dlmsca-"+name, suite.Size(), o.Passphrase); err == nil {
			key, err = fromHSM(p.keyring.tokens.Open(uri, o.Passphrase))
		}
	}
	if err != nil {
		return keptKey{}, err
	}
	if key.Suite() != suite {
		return keptKey{}, refuse(WrongSuite, "%v is a %v key, but the CA is to be on %v", uri, key.Suite(), suite).fix("give --suite %d, or name another key", key.Suite())
	}
	return p.keptInHSM(key, uri)
}

// sealKey readies a key for the named CA's file.
func (p *PKI) sealKey(name string, key *keys.PrivateKey, o KeyOptions) (kept keptKey, err error) {
	var secret []byte
	path := p.pathOf(keyRef(name))
	if !o.NoPassphrase && o.Passphrase != nil {
		if secret, err = o.Passphrase(path); err != nil {
			return keptKey{}, err
		}
	}
	if !o.NoPassphrase && len(secret) == 0 {
		return keptKey{}, fmt.Errorf("%s needs a passphrase, or the explicit choice of none", path)
	}
	file, err := key.PEM(secret)
	return keptKey{PrivateKey: key, ref: keyRef(name), file: file}, err
}

// MoveKey records that a CA's key is now found at a PKCS#11 URI, or in
// keys/NAME.pem if uri is empty, after opening it there. It copies no key.
func (p *PKI) MoveKey(ctx context.Context, name, uri string) (*Result, error) {
	a, err := p.authority(ctx, name)
	if err != nil {
		return nil, err
	}
	if a.State == store.External {
		return nil, refuse(BadRequest, "CA %q is another's, and has no key here", name).fix("dlmsca ca adopt takes a CA over")
	}
	if p.opts.Online {
		return nil, errOnline()
	}
	kept, err := p.openMovedKey(a, uri)
	if err != nil {
		return nil, err
	}
	return p.reform(ctx, a.Name, func(f *reform) error {
		a := f.find(a.Name)
		a.KeyRef = kept.ref
		if err := f.put(a.CA); err != nil {
			return err
		}
		return f.keep(kept)
	})
}

// openMovedKey opens a CA's key at a PKCS#11 URI, or in its file if uri is empty.
func (p *PKI) openMovedKey(a *authority, uri string) (keptKey, error) {
	if uri == "" {
		_, err := p.openKeyOf(a, p.pathOf(keyRef(a.Name)))
		return keptKey{ref: keyRef(a.Name)}, err
	}
	located, err := p.locate(uri)
	if err != nil {
		return keptKey{}, err
	}
	key, err := p.openKeyOf(a, located.String())
	if err != nil {
		return keptKey{}, err
	}
	return p.keptInHSM(key, located)
}
