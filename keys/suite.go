package keys

import (
	"fmt"
	"strings"
)

// A Suite is a DLMS security suite that has public keys, by its number.
type Suite uint8

// The suites. The zero Suite stands for a key or algorithm outside them all.
const (
	P256 Suite = 1 // ECDSA and ECDH on P-256, with SHA-256
	P384 Suite = 2 // ECDSA and ECDH on P-384, with SHA-384
	GOST Suite = 9 // GOST R 34.10-2012 and VKO on paramSetB, with Streebog-256
)

// ParseSuite reads a suite's number or name: 1 or p256, 2 or p384, 9 or gost.
func ParseSuite(s string) (Suite, error) {
	switch strings.ToLower(strings.TrimSpace(s)) {
	case "1", "p256", "p-256":
		return P256, nil
	case "2", "p384", "p-384":
		return P384, nil
	case "9", "gost":
		return GOST, nil
	}
	return 0, fmt.Errorf("invalid suite %.20q for certificates: choose 1 (p256), 2 (p384) or 9 (gost)", s)
}

// String returns "P-256", "P-384" or "GOST".
func (s Suite) String() string {
	switch s {
	case P256:
		return "P-256"
	case P384:
		return "P-384"
	case GOST:
		return "GOST"
	}
	return fmt.Sprintf("suite %d", uint8(s))
}

// Size returns the length in bytes of one coordinate, one private key or half a raw
// signature. It is 0 outside the suites.
func (s Suite) Size() int {
	switch s {
	case P256, GOST:
		return 32
	case P384:
		return 48
	}
	return 0
}

// Certifies reports whether a CA of this suite may certify a key of the given suite.
// Each suite may certify its own keys, and P-384 may also certify P-256 (Green Book
// 9.2.6.5).
func (s Suite) Certifies(key Suite) bool {
	return s.Size() != 0 && (s == key || s == P384 && key == P256)
}

func errNoSuite(s Suite) error {
	return fmt.Errorf("%v has no public keys: choose 1 (p256), 2 (p384) or 9 (gost)", s)
}
