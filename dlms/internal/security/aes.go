package security

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
	"slices"
)

// aesGCM is the family of suites 0, 1 and 2.
type aesGCM struct{}

func (aesGCM) crypt(key []byte, iv nonce, text []byte) []byte {
	// GCM keeps block 1 for the tag, and starts the text at block 2.
	return counterMode(must(aes.NewCipher(key)), iv, 2, text)
}

func (aesGCM) seal(key []byte, iv nonce, aad, plain []byte) []byte {
	return newGCM(key).Seal(nil, iv[:], plain, aad)
}

func (aesGCM) open(key []byte, iv nonce, aad, sealed []byte) ([]byte, bool) {
	plain, err := newGCM(key).Open(nil, iv[:], sealed, aad)
	return plain, err == nil
}

func newGCM(key []byte) cipher.AEAD {
	return must(cipher.NewGCMWithTagSize(must(aes.NewCipher(key)), TagSize))
}

// counterMode encrypts text with the blocks iv‖first, iv‖first+1 and so on.
// [cipher.NewCTR] would compute 32 blocks of Kuznyechik for the shortest APDU.
func counterMode(b cipher.Block, iv nonce, first uint32, text []byte) []byte {
	out := make([]byte, len(text))
	counter := binary.BigEndian.AppendUint32(iv[:], first)
	stream := make([]byte, b.BlockSize())
	for done := 0; done < len(text); first++ {
		binary.BigEndian.PutUint32(counter[len(iv):], first)
		b.Encrypt(stream, counter)
		done += subtle.XORBytes(out[done:], text[done:], stream)
	}
	return out
}

// wrapIV is the integrity check value of RFC 3394, 2.2.3.1.
var wrapIV = []byte{0xa6, 0xa6, 0xa6, 0xa6, 0xa6, 0xa6, 0xa6, 0xa6}

// aesWrap is RFC 3394, 2.2.1.
func aesWrap(kek, key []byte) []byte {
	b := must(aes.NewCipher(kek))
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

// aesUnwrap is RFC 3394, 2.2.2.
func aesUnwrap(kek, wrapped []byte) ([]byte, bool) {
	b := must(aes.NewCipher(kek))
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
