package security

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/systitle"
)

// Sizes in bytes, the same in every suite.
const (
	HeaderSize = 5 // the control byte and the invocation counter
	TagSize    = 12
)

// A nonce is an initialisation vector: the sender's system title and its invocation counter.
type nonce [12]byte

func newNonce(sender systitle.Title, counter uint32) (iv nonce) {
	copy(iv[:], sender[:])
	binary.BigEndian.PutUint32(iv[8:], counter)
	return iv
}

// A Header is the security header that begins all ciphered content.
type Header struct {
	Control Control
	Counter uint32
}

// ParseHeader splits ciphered content into its header and its body.
func ParseHeader(content []byte) (Header, []byte, error) {
	if len(content) < HeaderSize {
		return Header{}, nil, fmt.Errorf("the ciphered content has %d bytes, too few for a security header", len(content))
	}
	h := Header{Control(content[0]), binary.BigEndian.Uint32(content[1:])}
	body := content[HeaderSize:]
	if h.Control.Protection().Has(Authenticated) && len(body) < TagSize {
		return h, nil, errors.New("the ciphered content is too short for its authentication tag")
	}
	return h, body, h.Control.Suite().Check()
}

// Append appends the header's five bytes to b.
func (h Header) Append(b []byte) []byte {
	return binary.BigEndian.AppendUint32(append(b, byte(h.Control)), h.Counter)
}

// A Cipher is the inputs of one ciphering other than the text (Green Book
// table 38; R 1323565.1.032, 7.1).
type Cipher struct {
	Header
	Sender systitle.Title
	Key    []byte
	// AuthKey is the authentication key, if one is in use. Suites 8 and 9
	// ignore it.
	AuthKey []byte
	// Fields are the bytes of the APDU that the tag covers beside the text.
	Fields []byte
}

// prepare checks the keys, and returns the additional data up to the text.
func (c Cipher) prepare() (f cipherFamily, iv nonce, aad []byte, err error) {
	s := c.Control.Suite()
	if err := s.CheckKey("for ciphering", c.Key); err != nil {
		return nil, iv, nil, err
	}
	aad = []byte{byte(c.Control)}
	if !s.IsGOST() && len(c.AuthKey) > 0 && c.Control.Protection().Has(Authenticated) {
		if err := s.CheckKey(GAK.String(), c.AuthKey); err != nil {
			return nil, iv, nil, err
		}
		aad = append(aad, c.AuthKey...)
	}
	return suites[s].cipherFamily, newNonce(c.Sender, c.Counter), append(aad, c.Fields...), nil
}

// Seal returns the body that follows the header: the text, encrypted or not,
// and the tag if there is one.
func (c Cipher) Seal(plain []byte) ([]byte, error) {
	if c.Control.Protection() == 0 {
		return bytes.Clone(plain), nil
	}
	f, iv, aad, err := c.prepare()
	if err != nil {
		return nil, err
	}
	switch c.Control.Protection() {
	case Encrypted:
		return f.crypt(c.Key, iv, plain), nil
	case Authenticated:
		return slices.Concat(plain, f.seal(c.Key, iv, append(aad, plain...), nil)), nil
	}
	return f.seal(c.Key, iv, aad, plain), nil
}

// Open undoes [Cipher.Seal]. Without a tag it cannot detect a wrong key.
func (c Cipher) Open(body []byte) ([]byte, error) {
	if !c.Control.Protection().Has(Authenticated) {
		return c.Seal(body) // counter mode is its own inverse
	}
	f, iv, aad, err := c.prepare()
	if err != nil {
		return nil, err
	}
	var plain []byte
	var ok bool
	switch n := len(body) - TagSize; {
	case n < 0:
	case c.Control.Protection().Has(Encrypted):
		plain, ok = f.open(c.Key, iv, aad, body)
	default:
		plain = bytes.Clone(body[:n])
		_, ok = f.open(c.Key, iv, append(aad, plain...), body[n:])
	}
	if !ok {
		return nil, Errorf(ErrVerify, "the authentication tag is wrong")
	}
	return plain, nil
}

// must is for constructors that fail only on a key size, checked before.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
