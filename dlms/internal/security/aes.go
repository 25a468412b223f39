package security

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"

	"github.com/dlmsca/dlmsca/internal/keywrap"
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

func aesWrap(kek, key []byte) []byte { return keywrap.Wrap(must(aes.NewCipher(kek)), key) }

func aesUnwrap(kek, wrapped []byte) ([]byte, bool) {
	return keywrap.Unwrap(must(aes.NewCipher(kek)), wrapped)
}
