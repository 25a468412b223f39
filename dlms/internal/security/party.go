package security

import (
	"encoding/binary"
	"fmt"

	"github.com/dlmsca/dlmsca/internal/keywrap"
	"github.com/dlmsca/dlmsca/systitle"
)

// A KeyID names a global key, as the methods of Security setup do.
type KeyID byte

// The global keys.
const (
	GUEK KeyID = iota // global unicast encryption key
	GBEK              // global broadcast encryption key
	GAK               // authentication key
	KEK               // master key
)

// String returns the key's name in a file of secrets.
func (id KeyID) String() string {
	if id > KEK {
		return fmt.Sprintf("number %d", byte(id))
	}
	return [...]string{"guek", "gbek", "gak", "kek"}[id]
}

// CheckKeyID returns an error unless the suite has such a key.
func (s Suite) CheckKeyID(id KeyID) error {
	if id > KEK || id == GAK && s.IsGOST() {
		return fmt.Errorf("suite %d has no key %v", s, id)
	}
	return nil
}

// Secrets are what a client and a server share. Any of them may be absent.
type Secrets struct {
	GUEK, GBEK, GAK, KEK []byte
	HLSSecret, Password  []byte
}

// Format keeps the secrets out of logs and errors.
func (Secrets) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(secrets)") }

func (s *Secrets) field(id KeyID) *[]byte {
	if id > KEK {
		return new([]byte)
	}
	return [...]*[]byte{&s.GUEK, &s.GBEK, &s.GAK, &s.KEK}[id]
}

// Key returns a global key, or nil.
func (s *Secrets) Key(id KeyID) []byte { return *s.field(id) }

// SetKey replaces a global key.
func (s *Secrets) SetKey(id KeyID, key []byte) { *s.field(id) = key }

// A Role is a party's part in an exchange.
type Role bool

// The roles. The client is party U of a key agreement, and the server party V.
const (
	Client Role = false
	Server Role = true
)

// A Party is one side's security context. Only the fields that an operation
// needs must be set, and no method changes them.
type Party struct {
	Suite   Suite
	Title   systitle.Title
	Secrets Secrets
	// Dedicated is the key of the present association, if it has one.
	Dedicated []byte
	// Ring holds the party's private keys and the certificates it trusts.
	Ring KeyRing
	// Counter supplies the invocation counters for ciphering, under any key.
	Counter Counter
	// KEKCounter supplies the counters for key wrapping in suites 8 and 9. It must
	// not restart while the master key stays the same.
	KEKCounter Counter
	// ReplayWindow, if not nil, rejects replayed invocation counters.
	ReplayWindow *ReplayWindow
}

// NextHeader returns a security header with the next invocation counter.
func (p *Party) NextHeader(c Control) (Header, error) {
	n, err := nextCounter(p.Counter, "invocation counter")
	return Header{c, n}, err
}

// GlobalKey returns a global key that fits the suite.
func (p *Party) GlobalKey(id KeyID) ([]byte, error) {
	key := p.Secrets.Key(id)
	return key, p.Suite.CheckKey(id.String(), key)
}

// WrappedSize returns the size of what [Party.WrapKey] returns.
func (s Suite) WrappedSize() int {
	if s.IsGOST() {
		return 4 + s.KeySize() + gostBlock
	}
	return keywrap.Overhead + s.KeySize()
}

// WrapKey protects a key with the master key, for key_transfer or a
// general-ciphering APDU. In suites 8 and 9 it uses a value of KEKCounter.
func (p *Party) WrapKey(key []byte) ([]byte, error) {
	kek, err := p.GlobalKey(KEK)
	if err != nil {
		return nil, err
	}
	if err := p.Suite.CheckKey("to be wrapped", key); err != nil {
		return nil, err
	}
	if !p.Suite.IsGOST() {
		return aesWrap(kek, key), nil
	}
	n, err := nextCounter(p.KEKCounter, "master key's invocation counter")
	if err != nil {
		return nil, err
	}
	return append(binary.BigEndian.AppendUint32(nil, n), kExp15(kek, newNonce(p.Title, n), key)...), nil
}

// UnwrapKey returns the key that sender wrapped. In suites 8 and 9 the
// ReplayWindow rejects a replayed one.
func (p *Party) UnwrapKey(sender systitle.Title, wrapped []byte) ([]byte, error) {
	key, uses, err := p.UnwrapKeyWithoutRecording(sender, wrapped)
	if err == nil {
		err = p.ReplayWindow.Accept(uses...)
	}
	if err != nil {
		return nil, err
	}
	return key, nil
}

// UnwrapKeyWithoutRecording is like UnwrapKey, for a caller that has more to check.
// That caller must pass the counter, if there is one, to [ReplayWindow.Accept].
func (p *Party) UnwrapKeyWithoutRecording(sender systitle.Title, wrapped []byte) (key []byte, uses []CounterUse, err error) {
	kek, err := p.GlobalKey(KEK)
	if err != nil {
		return nil, nil, err
	}
	if len(wrapped) != p.Suite.WrappedSize() {
		return nil, nil, fmt.Errorf("the wrapped key has %d bytes, but in suite %d it has %d", len(wrapped), p.Suite, p.Suite.WrappedSize())
	}
	var ok bool
	if p.Suite.IsGOST() {
		n := binary.BigEndian.Uint32(wrapped)
		key, ok = kImp15(kek, newNonce(sender, n), wrapped[4:])
		uses = []CounterUse{{Sender: sender, Key: kek, Counter: n}}
	} else {
		key, ok = aesUnwrap(kek, wrapped)
	}
	if !ok {
		return nil, nil, Errorf(ErrVerify, "the wrapped key fails its integrity check: it was changed, or the kek is wrong")
	}
	return key, uses, nil
}
