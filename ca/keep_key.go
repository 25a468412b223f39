package ca

import (
	"context"
	"errors"
	"fmt"
	"os"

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
	private *keys.PrivateKey
	ref     string
	file    []byte  // what is still to be written at ref; nil in an HSM
	uri     hsm.URI // in an HSM: ref, with this machine's module

	extractable bool // in an HSM: the token lets the key be exported
}

// keptInHSM describes a key that has been opened at uri.
func (k *keyring) keptInHSM(key *keys.PrivateKey, uri hsm.URI) (keptKey, error) {
	info, err := k.tokens.Describe(uri)
	if err != nil {
		return keptKey{}, err
	}
	return keptKey{private: key, ref: info.URI.WithoutModule().String(), uri: info.URI, extractable: info.Extractable}, nil
}

// check refuses options that cannot hold a key of the suite.
func (o keyOptions) check(suite keys.Suite) error {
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
func (k *keyring) newKey(name string, suite keys.Suite, o keyOptions) (keptKey, error) {
	if o.HSM == "" {
		key, err := keys.Generate(suite)
		if err != nil {
			return keptKey{}, err
		}
		return k.sealKey(name, key, o)
	}
	uri, err := k.locate(o.HSM)
	if err != nil {
		return keptKey{}, err
	}
	var key *keys.PrivateKey
	if uri.NamesKey() {
		key, err = fromHSM(k.tokens.Open(uri, o.Passphrase))
	}
	if !uri.NamesKey() || errors.Is(err, hsm.ErrNoKey) {
		if uri, err = k.tokens.Generate(uri, "dlmsca-"+name, suite.Size(), o.Passphrase); err == nil {
			key, err = fromHSM(k.tokens.Open(uri, o.Passphrase))
		}
	}
	if err != nil {
		return keptKey{}, err
	}
	if key.Suite() != suite {
		return keptKey{}, refuse(WrongSuite, "%v is a %v key, but the CA is to be on %v", uri, key.Suite(), suite).fix("give --suite %d, or name another key", key.Suite())
	}
	return k.keptInHSM(key, uri)
}

// sealKey readies a key for the named CA's file.
func (k *keyring) sealKey(name string, key *keys.PrivateKey, o keyOptions) (kept keptKey, err error) {
	var secret []byte
	path := k.folder.pathOf(keyRef(name))
	if !o.NoPassphrase && o.Passphrase != nil {
		if secret, err = o.Passphrase(path); err != nil {
			return keptKey{}, err
		}
	}
	if !o.NoPassphrase && len(secret) == 0 {
		return keptKey{}, fmt.Errorf("%s needs a passphrase, or the explicit choice of none", path)
	}
	file, err := key.PEM(secret)
	return keptKey{private: key, ref: keyRef(name), file: file}, err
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
	kept, err := p.keyring.openMovedKey(a, uri)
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
func (k *keyring) openMovedKey(a *authority, uri string) (keptKey, error) {
	if uri == "" {
		_, err := k.openKeyOf(a, k.folder.pathOf(keyRef(a.Name)))
		return keptKey{ref: keyRef(a.Name)}, err
	}
	located, err := k.locate(uri)
	if err != nil {
		return keptKey{}, err
	}
	key, err := k.openKeyOf(a, located.String())
	if err != nil {
		return keptKey{}, err
	}
	return k.keptInHSM(key, located)
}

// keyOptions says where a new key is kept. Package ca documents the fields.
type keyOptions struct {
	HSM          string
	Passphrase   func(key string) ([]byte, error)
	NoPassphrase bool
}

// namesKey reports whether the options name one key in an HSM, and not just a token.
func (o keyOptions) namesKey() bool {
	uri, _ := hsm.ParseURI(o.HSM)
	return uri.NamesKey()
}

// Public returns the key's public half.
func (key keptKey) Public() *keys.PublicKey { return key.private.Public() }

// standInKey returns a public key that nobody holds, for a dry run.
func standInKey(suite keys.Suite) (*keys.PublicKey, error) {
	key, err := keys.Generate(suite)
	if err != nil {
		return nil, err
	}
	return key.Public(), nil
}

// openForeign opens the key of a CA that other software has run, by its path or
// URI. A key from a file has no reference until it has been through copyIn.
func (k *keyring) openForeign(place string) (keptKey, error) {
	key, err := k.openKey(place)
	if err != nil || !hsm.IsURI(place) {
		return keptKey{private: key}, err
	}
	uri, err := k.locate(place)
	if err != nil {
		return keptKey{}, err
	}
	return k.keptInHSM(key, uri)
}

// copyIn prepares the named CA's key file for a key that was read from source.
// If source is that very file, it stays as it is.
func (k *keyring) copyIn(name string, key keptKey, source string, o keyOptions) (keptKey, error) {
	from, errFrom := os.Stat(source)
	to, errTo := os.Stat(k.folder.pathOf(keyRef(name)))
	if errFrom == nil && errTo == nil && os.SameFile(from, to) {
		key.ref = keyRef(name)
		return key, nil
	}
	return k.sealKey(name, key.private, o)
}

// save writes a new key's file, or records the module of its HSM. It returns the
// new path of a file that was in the way. It must run under the store's lock.
func (k *keyring) save(key keptKey) (aside string, err error) {
	if hsm.IsURI(key.ref) {
		return "", key.uri.Remember(k.folder.Dir)
	}
	if key.file == nil {
		return "", nil
	}
	return k.folder.writeKeyFile(key.ref, key.file)
}
