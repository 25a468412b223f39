package security

import (
	"crypto/cipher"
	"crypto/hmac"
	"crypto/subtle"
	"encoding/binary"
	"slices"

	"github.com/dlmsca/dlmsca/internal/gost/kuznyechik"
	"github.com/dlmsca/dlmsca/internal/gost/streebog"
)

// ctrCMAC is the family of suites 8 and 9 (R 1323565.1.032, 7.1). The first
// half of a key encrypts, and the second authenticates.
type ctrCMAC struct{}

const (
	gostHalfKey = 32
	gostBlock   = 16
)

func newKuznyechik(key []byte) cipher.Block { return must(kuznyechik.NewCipher(key)) }

func (ctrCMAC) crypt(key []byte, iv nonce, text []byte) []byte {
	return counterMode(newKuznyechik(key[:gostHalfKey]), iv, 0, text)
}

func (f ctrCMAC) seal(key []byte, iv nonce, aad, plain []byte) []byte {
	var text []byte
	if len(plain) > 0 {
		text = f.crypt(key, iv, plain)
	}
	return append(text, cmac(key[gostHalfKey:], iv[:], aad, text)[:TagSize]...)
}

func (f ctrCMAC) open(key []byte, iv nonce, aad, sealed []byte) ([]byte, bool) {
	text := sealed[:len(sealed)-TagSize]
	tag := sealed[len(sealed)-TagSize:]
	if !hmac.Equal(tag, cmac(key[gostHalfKey:], iv[:], aad, text)[:TagSize]) {
		return nil, false
	}
	if len(text) == 0 {
		return nil, true
	}
	return f.crypt(key, iv, text), true
}

// cmac returns the Kuznyechik MAC of the parts (GOST R 34.13-2015, 5.6).
func cmac(key []byte, parts ...[]byte) []byte {
	b := newKuznyechik(key)
	message := slices.Concat(parts...)
	sum := make([]byte, gostBlock)
	subkey := make([]byte, gostBlock)
	b.Encrypt(subkey, subkey)
	double(subkey)
	for ; len(message) > gostBlock; message = message[gostBlock:] {
		subtle.XORBytes(sum, sum, message)
		b.Encrypt(sum, sum)
	}
	subtle.XORBytes(sum, sum, message)
	if len(message) < gostBlock {
		sum[len(message)] ^= 0x80
		double(subkey)
	}
	subtle.XORBytes(sum, sum, subkey)
	b.Encrypt(sum, sum)
	return sum
}

// double multiplies a block by x in GF(2^128), without a branch on its bits.
func double(block []byte) {
	hi := binary.BigEndian.Uint64(block)
	lo := binary.BigEndian.Uint64(block[8:])
	binary.BigEndian.PutUint64(block, hi<<1|lo>>63)
	binary.BigEndian.PutUint64(block[8:], lo<<1^(0x87&-(hi>>63)))
}

// kExp15 encrypts a key together with its whole MAC (R 1323565.1.032, 7.2).
func kExp15(kek []byte, iv nonce, key []byte) []byte {
	return ctrCMAC{}.crypt(kek, iv, slices.Concat(key, cmac(kek[gostHalfKey:], iv[:], key)))
}

// kImp15 undoes kExp15.
func kImp15(kek []byte, iv nonce, exported []byte) ([]byte, bool) {
	plain := ctrCMAC{}.crypt(kek, iv, exported)
	n := len(exported) - gostBlock
	if !hmac.Equal(plain[n:], cmac(kek[gostHalfKey:], iv[:], plain[:n])) {
		clear(plain)
		return nil, false
	}
	return plain[:n:n], true
}

// kdfTree is KDF_TREE_GOSTR3411_2012_256 with a counter of one byte
// (RFC 7836, 4.5). The size is in bytes: a multiple of 32, below 8192.
func kdfTree(secret, label, seed []byte, size int) []byte {
	mac := hmac.New(streebog.NewSecret256, secret)
	bits := binary.BigEndian.AppendUint16(nil, uint16(8*size))
	out := make([]byte, 0, size)
	for i := byte(1); len(out) < size; i++ {
		mac.Reset()
		mac.Write(slices.Concat([]byte{i}, label, []byte{0}, seed, bits))
		out = mac.Sum(out)
	}
	return out
}
