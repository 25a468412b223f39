// Package streebog implements the hash function of GOST R 34.11-2012
// (RFC 6986).
//
// New256, New512, Sum256 and Sum512 may index tables with the data, which a
// process on the same processor can observe: they are for public data only.
// NewSecret256 computes the same function in constant time. On amd64 with
// AVX-512 and GFNI all of them share one routine in assembly, which is both
// constant-time and faster than the tables; the build tag purego turns it off.
//
// Messages and digests are in byte order, the reverse of the numbers that
// RFC 6986 prints.
package streebog

import (
	"encoding/binary"
	"hash"
	"math/bits"
)

const blockSize = 64

// A block is a 512-bit number, least significant word first.
type block [8]uint64

type digest struct {
	h, length, sum block
	buf            [blockSize]byte
	buffered       int
	size           int
	secret         bool
}

// New256 returns Streebog-256 for public data.
func New256() hash.Hash { return newDigest(32, false) }

// New512 returns Streebog-512 for public data.
func New512() hash.Hash { return newDigest(64, false) }

// NewSecret256 returns Streebog-256 with no index or branch that depends on
// the data. Only the length of the message affects its timing.
func NewSecret256() hash.Hash { return newDigest(32, true) }

// Sum256 returns the Streebog-256 digest of public data.
func Sum256(data []byte) [32]byte {
	d := newDigest(32, false)
	d.absorb(data)
	out := d.finish()
	return [32]byte(out[32:])
}

// Sum512 returns the Streebog-512 digest of public data.
func Sum512(data []byte) [64]byte {
	d := newDigest(64, false)
	d.absorb(data)
	return d.finish()
}

func newDigest(size int, secret bool) *digest {
	d := &digest{size: size, secret: secret}
	d.Reset()
	return d
}

func (d *digest) Size() int      { return d.size }
func (d *digest) BlockSize() int { return blockSize }

func (d *digest) Reset() {
	*d = digest{size: d.size, secret: d.secret}
	if d.size == 32 {
		for i := range d.h {
			d.h[i] = 0x0101010101010101
		}
	}
}

func (d *digest) Write(p []byte) (int, error) {
	d.absorb(p)
	return len(p), nil
}

func (d *digest) Sum(b []byte) []byte {
	fork := *d
	out := fork.finish()
	return append(b, out[blockSize-d.size:]...)
}

func (d *digest) absorb(p []byte) {
	for len(p) > 0 {
		n := copy(d.buf[d.buffered:], p)
		p = p[n:]
		d.buffered += n
		if d.buffered == blockSize {
			d.flush()
		}
	}
}

// flush hashes the buffer: steps 2.3 to 2.5 of RFC 6986 section 9.
func (d *digest) flush() {
	var m block
	for i := range m {
		m[i] = binary.LittleEndian.Uint64(d.buf[8*i:])
	}
	d.compress(&d.length, &m)
	d.length.add(&block{8 * uint64(d.buffered)})
	d.sum.add(&m)
	d.buffered = 0
}

// finish is step 3 of RFC 6986 section 9.
func (d *digest) finish() (out [blockSize]byte) {
	clear(d.buf[d.buffered:])
	d.buf[d.buffered] = 1
	d.flush()
	d.compress(&block{}, &d.length)
	d.compress(&block{}, &d.sum)
	for i, w := range d.h {
		binary.LittleEndian.PutUint64(out[8*i:], w)
	}
	return out
}

func (b *block) add(x *block) {
	var carry uint64
	for i := range b {
		b[i], carry = bits.Add64(b[i], x[i], carry)
	}
}
