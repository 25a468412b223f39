// Package security holds the cryptography of the DLMS/COSEM security suites
// 0, 1 and 2 (Green Book 9.2) and 8 and 9 (R 1323565.1.032): ciphering,
// invocation counters, key transport, key agreement and authentication.
//
// Start with [Party], which is one side's keys and counters. Its methods are
// the same for every suite and for client and server. The package computes
// the values that are sent, but does not encode the APDUs that carry them.
package security

import (
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/keys"
)

// A Suite is a security suite's number.
type Suite byte

// The security suites.
const (
	Suite0 Suite = 0 // AES-GCM-128
	Suite1 Suite = 1 // AES-GCM-128 and P-256
	Suite2 Suite = 2 // AES-GCM-256 and P-384
	Suite8 Suite = 8 // Kuznyechik
	Suite9 Suite = 9 // Kuznyechik and GOST R 34.10-2012
)

// Suites lists every suite.
var Suites = []Suite{Suite0, Suite1, Suite2, Suite8, Suite9}

// A cipherFamily is a set of symmetric algorithms that several suites share. Its callers
// have checked the sizes of keys and of wrapped keys.
type cipherFamily interface {
	// crypt encrypts or decrypts, without a tag.
	crypt(key []byte, iv nonce, text []byte) []byte
	// seal returns the ciphertext, followed by the tag over it and aad.
	seal(key []byte, iv nonce, aad, plain []byte) []byte
	// open undoes seal, and decrypts nothing unless the tag is right.
	open(key []byte, iv nonce, aad, sealed []byte) ([]byte, bool)
}

type suiteInfo struct {
	cipherFamily
	keySize int
	curve   keys.Suite // zero if the suite has no public keys
}

var suites = map[Suite]suiteInfo{
	Suite0: {aesGCM{}, 16, 0},
	Suite1: {aesGCM{}, 16, keys.P256},
	Suite2: {aesGCM{}, 32, keys.P384},
	Suite8: {ctrCMAC{}, 64, 0},
	Suite9: {ctrCMAC{}, 64, keys.GOST},
}

// ParseSuite reads a suite's number, or the name of its curve.
func ParseSuite(text string) (Suite, error) {
	if n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 8); err == nil {
		return Suite(n), Suite(n).Check()
	}
	curve, err := keys.ParseSuite(text)
	if err != nil {
		return 0, fmt.Errorf("%.20q is not a security suite: use 0, 1 (p256), 2 (p384), 8 or 9 (gost)", text)
	}
	return SuiteOf(curve), nil
}

// SuiteOf returns the suite whose public keys are on a curve. For any other
// curve it returns a Suite that fails [Suite.Check].
func SuiteOf(curve keys.Suite) Suite {
	for s, info := range suites {
		if curve != 0 && info.curve == curve {
			return s
		}
	}
	return 0xff
}

// Check returns an error unless s is a known suite.
func (s Suite) Check() error {
	if _, ok := suites[s]; !ok {
		return fmt.Errorf("security suite %d is unknown: the suites are 0, 1, 2, 8 and 9", s)
	}
	return nil
}

// KeySize returns the size in bytes of the suite's symmetric keys.
func (s Suite) KeySize() int { return suites[s].keySize }

// NewKey returns a random symmetric key.
func (s Suite) NewKey() []byte { return random(s.KeySize()) }

// IsGOST reports whether s is suite 8 or 9. They have no authentication key.
func (s Suite) IsGOST() bool { return s == Suite8 || s == Suite9 }

// Curve returns the kind of the suite's key pairs. Suites 0 and 8 have none.
func (s Suite) Curve() (keys.Suite, error) {
	if c := suites[s].curve; c != 0 {
		return c, nil
	}
	return 0, fmt.Errorf("suite %d has no signatures and no key agreement: they need suite 1, 2 or 9", s)
}

// PointSize returns the size in bytes of a public key, and also of a
// signature: each is two numbers.
func (s Suite) PointSize() int { return 2 * suites[s].curve.Size() }

// CheckKey returns an error unless key has the suite's size.
func (s Suite) CheckKey(name string, key []byte) error {
	if err := s.Check(); err != nil {
		return err
	}
	if len(key) == 0 {
		return Errorf(ErrMissing, "the key %s is needed and was not given", name)
	}
	if len(key) != s.KeySize() {
		return fmt.Errorf("the key %s has %d bytes, but suite %d needs %d", name, len(key), s, s.KeySize())
	}
	return nil
}

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.Read(b) // documented never to fail
	return b
}
