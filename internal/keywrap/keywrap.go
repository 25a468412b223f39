// Package keywrap implements the AES key wrap of RFC 3394, which DLMS and PSKC use.
package keywrap

import (
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
	"slices"
)

// Overhead is how many bytes a wrapped key is longer than the key.
const Overhead = 8

// wrapIV is the integrity check value of RFC 3394, 2.2.3.1.
var wrapIV = []byte{0xa6, 0xa6, 0xa6, 0xa6, 0xa6, 0xa6, 0xa6, 0xa6}

// Wrap is RFC 3394, 2.2.1. The key must have a multiple of 8 bytes, and at least 16.
func Wrap(b cipher.Block, key []byte) []byte {
	n := len(key) / 8
	out := slices.Concat(wrapIV, key)
	var block [16]byte
	for step := range 6 * n {
		r := out[8+step%n*8:][:8]
		copy(block[:8], out)
		copy(block[8:], r)
		b.Encrypt(block[:], block[:])
		binary.BigEndian.PutUint64(out, binary.BigEndian.Uint64(block[:])^uint64(step+1))
		copy(r, block[8:])
	}
	return out
}

// Unwrap is RFC 3394, 2.2.2. It reports false if the length or the integrity check is wrong.
func Unwrap(b cipher.Block, wrapped []byte) ([]byte, bool) {
	if len(wrapped) < 24 || len(wrapped)%8 != 0 {
		return nil, false
	}
	n := len(wrapped)/8 - 1
	out := slices.Clone(wrapped)
	var block [16]byte
	for step := 6*n - 1; step >= 0; step-- {
		r := out[8+step%n*8:][:8]
		binary.BigEndian.PutUint64(block[:], binary.BigEndian.Uint64(out)^uint64(step+1))
		copy(block[8:], r)
		b.Decrypt(block[:], block[:])
		copy(out, block[:8])
		copy(r, block[8:])
	}
	if subtle.ConstantTimeCompare(out[:8], wrapIV) != 1 {
		clear(out)
		return nil, false
	}
	return out[8:], true
}
