package curve

import (
	"encoding/binary"
	"math/big"
	"math/bits"
	"slices"
)

// limbs is a 256-bit number, least significant word first.
//
// A mask, here and in the rest of the package, is a uint64 of all ones for yes
// and all zeros for no.
type limbs [4]uint64

const limbsSize = 32

func loadLimbs(b []byte) (z limbs) {
	for i := range z {
		z[i] = binary.LittleEndian.Uint64(b[8*i:])
	}
	return z
}

// constant converts one of the curve's parameters.
func constant(n *big.Int) limbs {
	b := n.FillBytes(make([]byte, limbsSize))
	slices.Reverse(b)
	return loadLimbs(b)
}

func (z *limbs) appendTo(b []byte) []byte {
	for _, w := range z {
		b = binary.LittleEndian.AppendUint64(b, w)
	}
	return b
}

// add sets z to x + y mod 2²⁵⁶ and returns the carry.
func (z *limbs) add(x, y *limbs) uint64 {
	z0, c := bits.Add64(x[0], y[0], 0)
	z1, c := bits.Add64(x[1], y[1], c)
	z2, c := bits.Add64(x[2], y[2], c)
	z3, c := bits.Add64(x[3], y[3], c)
	z[0], z[1], z[2], z[3] = z0, z1, z2, z3
	return c
}

// sub sets z to x - y mod 2²⁵⁶ and returns the borrow.
func (z *limbs) sub(x, y *limbs) uint64 {
	z0, c := bits.Sub64(x[0], y[0], 0)
	z1, c := bits.Sub64(x[1], y[1], c)
	z2, c := bits.Sub64(x[2], y[2], c)
	z3, c := bits.Sub64(x[3], y[3], c)
	z[0], z[1], z[2], z[3] = z0, z1, z2, z3
	return c
}

// setIf sets z to x if mask is all ones, and leaves z unchanged if it is zero.
func (z *limbs) setIf(mask uint64, x *limbs) {
	z[0] ^= (z[0] ^ x[0]) & mask
	z[1] ^= (z[1] ^ x[1]) & mask
	z[2] ^= (z[2] ^ x[2]) & mask
	z[3] ^= (z[3] ^ x[3]) & mask
}

// reduceOnce sets z to z + carry·2²⁵⁶ mod m, which must be less than 2m.
func (z *limbs) reduceOnce(carry uint64, m *limbs) {
	var d limbs
	borrow := d.sub(z, m)
	z.setIf(borrow&^carry-1, &d)
}

// less returns the mask of z < y.
func (z *limbs) less(y *limbs) uint64 { return -new(limbs).sub(z, y) }

// isZero returns the mask of z = 0.
func (z *limbs) isZero() uint64 { return zeroMask(z[0] | z[1] | z[2] | z[3]) }

func zeroMask(w uint64) uint64 { return (w|-w)>>63 - 1 }

// window returns width bits of z from a public position. Bits past the end are
// zero.
func (z *limbs) window(position, width uint) uint64 {
	var w uint64
	i := position / 64
	shift := position % 64
	if i < 4 {
		w = z[i] >> shift
	}
	if i < 3 {
		w |= z[i+1] << (64 - shift)
	}
	return w & (1<<width - 1)
}

// mulAdd returns the five words of a + x·y, lowest first.
func mulAdd(a0, a1, a2, a3 uint64, x *limbs, y uint64) (z0, z1, z2, z3, z4 uint64) {
	h0, l0 := bits.Mul64(x[0], y)
	h1, l1 := bits.Mul64(x[1], y)
	h2, l2 := bits.Mul64(x[2], y)
	h3, l3 := bits.Mul64(x[3], y)
	var c uint64
	l1, c = bits.Add64(l1, h0, 0)
	l2, c = bits.Add64(l2, h1, c)
	l3, c = bits.Add64(l3, h2, c)
	h3, _ = bits.Add64(h3, 0, c)
	z0, c = bits.Add64(a0, l0, 0)
	z1, c = bits.Add64(a1, l1, c)
	z2, c = bits.Add64(a2, l2, c)
	z3, c = bits.Add64(a3, l3, c)
	z4, _ = bits.Add64(h3, 0, c)
	return z0, z1, z2, z3, z4
}

// mulWide sets high·2²⁵⁶ + low to x·y. The results may not overlap x or y.
func mulWide(low, high, x, y *limbs) {
	var a0, a1, a2, a3 uint64
	for i, w := range y {
		low[i], a0, a1, a2, a3 = mulAdd(a0, a1, a2, a3, x, w)
	}
	high[0], high[1], high[2], high[3] = a0, a1, a2, a3
}
