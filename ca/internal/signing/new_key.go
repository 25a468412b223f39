package signing

import (
	"errors"
	"fmt"
	"os"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/keys"
)

// KeyOptions says where a new key is kept. Package ca documents the fields.
type KeyOptions struct {
	HSM          string
	Passphrase   func(key string) ([]byte, error)
	NoPassphrase bool
}

// Check refuses options that cannot hold a key of the suite.
func (o KeyOptions) Check(suite keys.Suite) error {
	if o.HSM == "" {
		return nil
	}
	if suite == keys.GOST {
		return refusal.Suggest(refusal.New(refusal.WrongSuite, "an HSM can hold P-256 and P-384 keys for dlmsca, but no GOST key"), hint.UseKeyFile)
	}
	_, err := hsm.ParseURI(o.HSM)
	return err
}

// NamesKey reports whether the options name one key in an HSM, and not just a token.
func (o KeyOptions) NamesKey() bool {
	uri, _ := hsm.ParseURI(o.HSM)
	return uri.NamesKey()
}

// A Key is a CA's private key that is about to be saved. Ref is how the store
// names it.
type Key struct {
	private *keys.PrivateKey
	Ref     string
	file    []byte  // what is still to be written at Ref; nil in an HSM
	uri     hsm.URI // in an HSM: Ref, with this machine's module

	Extractable bool // in an HSM: the token lets the key be exported
}

// Public returns the key's public half.
func (key Key) Public() *keys.PublicKey { return key.private.Public() }

// describeHSMKey describes a key that has been opened at uri.
func (k *Keyring) describeHSMKey(key *keys.PrivateKey, uri hsm.URI) (Key, error) {
	info, err := k.tokens.Describe(uri)
	if err != nil {
		return Key{}, err
	}
	return Key{private: key, Ref: info.URI.WithoutModule().String(), uri: info.URI, Extractable: info.Extractable}, nil
}

// Generate generates the key of the named CA, or opens an existing key that the
// HSM's URI names.
func (k *Keyring) Generate(name string, suite keys.Suite, o KeyOptions) (Key, error) {
	if o.HSM == "" {
		key, err := keys.Generate(suite)
		if err != nil {
			return Key{}, err
		}
		return k.encodeKey(name, key, o)
	}
	uri, err := k.locate(o.HSM)
	if err != nil {
		return Key{}, err
	}
	var key *keys.PrivateKey
	if uri.NamesKey() {
		key, err = fromHSM(k.tokens.Open(uri, o.Passphrase))
	}
	if !uri.NamesKey() || errors.Is(err, hsm.ErrNoKey) {
		uri, err = k.tokens.Generate(uri, "dlmsca-"+name, suite.Size(), o.Passphrase)
		if err == nil {
			key, err = fromHSM(k.tokens.Open(uri, o.Passphrase))
		}
	}
	if err != nil {
		return Key{}, err
	}
	if key.Suite() != suite {
		return Key{}, refusal.Suggest(refusal.New(refusal.WrongSuite, "%v is a %v key, but the CA is to be on %v", uri, key.Suite(), suite), hint.MatchSuiteOfKey, key.Suite())
	}
	return k.describeHSMKey(key, uri)
}

// encodeKey encodes and encrypts a key for the named CA's file.
func (k *Keyring) encodeKey(name string, key *keys.PrivateKey, o KeyOptions) (kept Key, err error) {
	var secret []byte
	path := k.folder.Path(layout.KeyRef(name))
	if !o.NoPassphrase && o.Passphrase != nil {
		if secret, err = o.Passphrase(path); err != nil {
			return Key{}, err
		}
	}
	if !o.NoPassphrase && len(secret) == 0 {
		return Key{}, fmt.Errorf("%s needs a passphrase, or the explicit choice of none", path)
	}
	file, err := key.PEM(secret)
	return Key{private: key, Ref: layout.KeyRef(name), file: file}, err
}

// OpenMoved opens a CA's key at a PKCS#11 URI, or in its file if uri is empty.
func (k *Keyring) OpenMoved(a *hierarchy.Authority, uri string) (Key, error) {
	if uri == "" {
		_, err := k.openKeyOf(a, k.folder.Path(layout.KeyRef(a.Name)))
		return Key{Ref: layout.KeyRef(a.Name)}, err
	}
	located, err := k.locate(uri)
	if err != nil {
		return Key{}, err
	}
	key, err := k.openKeyOf(a, located.String())
	if err != nil {
		return Key{}, err
	}
	return k.describeHSMKey(key, located)
}

// PlaceholderKey returns a public key that nobody holds, for a dry run.
func PlaceholderKey(suite keys.Suite) (*keys.PublicKey, error) {
	key, err := keys.Generate(suite)
	if err != nil {
		return nil, err
	}
	return key.Public(), nil
}

// OpenAdopted opens the key of a CA that other software has run, by its path or
// URI. A key from a file has no reference until it has been through [Keyring.PrepareCopy].
func (k *Keyring) OpenAdopted(place string) (Key, error) {
	key, err := k.openKey(place)
	if err != nil || !hsm.IsURI(place) {
		return Key{private: key}, err
	}
	uri, err := k.locate(place)
	if err != nil {
		return Key{}, err
	}
	return k.describeHSMKey(key, uri)
}

// PrepareCopy prepares the named CA's key file for a key that was read from source.
// If source is that same file, it stays as it is.
func (k *Keyring) PrepareCopy(name string, key Key, source string, o KeyOptions) (Key, error) {
	from, errFrom := os.Stat(source)
	to, errTo := os.Stat(k.folder.Path(layout.KeyRef(name)))
	if errFrom == nil && errTo == nil && os.SameFile(from, to) {
		key.Ref = layout.KeyRef(name)
		return key, nil
	}
	return k.encodeKey(name, key.private, o)
}

// Save writes a new key's file, or records the module of its HSM. It returns the
// new path of a file that was in the way. It must run under the store's lock.
func (k *Keyring) Save(key Key) (aside string, err error) {
	if hsm.IsURI(key.Ref) {
		return "", key.uri.Remember(k.folder.Dir)
	}
	if key.file == nil {
		return "", nil
	}
	return k.folder.WriteKeyFile(key.Ref, key.file)
}
