// Package kuznyechik implements the 128-bit block cipher of GOST R 34.12-2015
// (RFC 7801).
//
// It runs in constant time: no index or branch depends on the key or the data,
// in the key schedule either. That makes it many times slower than a
// table-driven cipher, and still far faster than any link to a meter.
package kuznyechik

import (
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"sync"

	"github.com/dlmsca/dlmsca/internal/gost/sbox"
)

// Sizes in bytes.
const (
	BlockSize = 16
	KeySize   = 32
)

// A block is a 128-bit number. The first byte on the wire is the top of hi.
type block struct{ hi, lo uint64 }

func load(b []byte) block {
	return block{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}
}

func (b block) store(dst []byte) {
	binary.BigEndian.PutUint64(dst[8:], b.lo)
	binary.BigEndian.PutUint64(dst, b.hi)
}

func (b block) xor(c block) block { return block{b.hi ^ c.hi, b.lo ^ c.lo} }

func (b block) substitute(box *sbox.Box) block {
	w := [8]uint64{b.hi, b.lo}
	box.Apply(&w)
	return block{w[0], w[1]}
}

type roundKeys [10]block

// NewCipher returns the cipher for a 32-byte key.
func NewCipher(key []byte) (cipher.Block, error) {
	if len(key) != KeySize {
		return nil, fmt.Errorf("a Kuznyechik key has %d bytes, not %d", KeySize, len(key))
	}
	// RFC 7801 section 4.4.
	l := forward()
	a, b := load(key), load(key[BlockSize:])
	keys := &roundKeys{a, b}
	for i := uint64(1); i <= 32; i++ {
		a, b = l.apply(a.xor(l.apply(block{lo: i})).substitute(sbox.Forward)).xor(b), a
		if i%8 == 0 {
			keys[i/4], keys[i/4+1] = a, b
		}
	}
	return keys, nil
}

func (*roundKeys) BlockSize() int { return BlockSize }

func (k *roundKeys) Encrypt(dst, src []byte) {
	l := forward()
	b := load(src)
	for _, key := range k[:9] {
		b = l.apply(b.xor(key).substitute(sbox.Forward))
	}
	b.xor(k[9]).store(dst)
}

func (k *roundKeys) Decrypt(dst, src []byte) {
	l := inverse()
	b := load(src)
	for i := 9; i > 0; i-- {
		b = l.apply(b.xor(k[i])).substitute(sbox.Inverse)
	}
	b.xor(k[0]).store(dst)
}

// A matrix is a linear map over GF(2), as the image of each bit of a block.
type matrix struct{ hi, lo [64]block }

func (m *matrix) apply(b block) (out block) {
	for i := range 64 {
		hi, lo := -(b.hi & 1), -(b.lo & 1)
		out.hi ^= m.hi[i].hi&hi ^ m.lo[i].hi&lo
		out.lo ^= m.hi[i].lo&hi ^ m.lo[i].lo&lo
		b.hi, b.lo = b.hi>>1, b.lo>>1
	}
	return out
}

// L and its inverse are sixteen steps of R and of its inverse, RFC 7801
// section 4.3.
var (
	forward = sixteenSteps(func(b block) block {
		return block{feedback(b)<<56 | b.hi>>8, b.hi<<56 | b.lo>>8}
	})
	inverse = sixteenSteps(func(b block) block {
		b = block{b.hi<<8 | b.lo>>56, b.lo<<8 | b.hi>>56}
		return block{b.hi, b.lo&^0xff | feedback(b)}
	})
)

func sixteenSteps(step func(block) block) func() *matrix {
	return sync.OnceValue(func() *matrix {
		m := new(matrix)
		for i := range 64 {
			m.hi[i], m.lo[i] = block{hi: 1 << i}, block{lo: 1 << i}
			for range 16 {
				m.hi[i], m.lo[i] = step(m.hi[i]), step(m.lo[i])
			}
		}
		return m
	})
}

// feedback is l of RFC 7801 section 4.2, in the field of x⁸+x⁷+x⁶+x+1. It only
// ever sees constants.
func feedback(b block) uint64 {
	var bytes [BlockSize]byte
	b.store(bytes[:])
	var sum byte
	for i, c := range [BlockSize]byte{148, 32, 133, 16, 194, 192, 1, 251, 1, 192, 194, 16, 133, 32, 148, 1} {
		for v := bytes[i]; c != 0; c >>= 1 {
			sum ^= v & -(c & 1)
			v = v<<1 ^ 0xc3&-(v>>7)
		}
	}
	return uint64(sum)
}
