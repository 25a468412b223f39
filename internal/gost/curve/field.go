package curve

import "math/bits"

// An element is a number modulo p = 2²⁵⁶ - 617. Any 256-bit value is allowed,
// so the numbers below 617 have two forms. All its methods run in constant
// time, and their operands may overlap.
type element struct{ v limbs }

// wrap is 2²⁵⁶ mod p: the value of a carry out of the top limb.
const wrap = 617

var (
	prime = newModulus(constant(paramSetB.p))
	one   = element{limbs{1}}
)

// fold sets z to the five words given, of which the last is below 2⁵⁴.
func (z *element) fold(z0, z1, z2, z3, top uint64) {
	z0, c := bits.Add64(z0, top*wrap, 0)
	z1, c = bits.Add64(z1, 0, c)
	z2, c = bits.Add64(z2, 0, c)
	z3, c = bits.Add64(z3, 0, c)
	// After a second carry the number is tiny, so there is no third.
	z.v[0], z.v[1], z.v[2], z.v[3] = z0+wrap&-c, z1, z2, z3
}

func (z *element) add(x, y *element) {
	c := z.v.add(&x.v, &y.v)
	z.fold(z.v[0], z.v[1], z.v[2], z.v[3], c)
}

func (z *element) sub(x, y *element) {
	c := z.v.sub(&x.v, &y.v)
	c = z.v.sub(&z.v, &limbs{wrap & -c})
	// After a second borrow the number is nearly 2²⁵⁶, so there is no third.
	z.v[0] -= wrap & -c
}

func (z *element) negate(x *element) { z.sub(&element{}, x) }

// half adds p to an odd x, to make it even, and shifts.
func (z *element) half(x *element) {
	var t limbs
	t.setIf(-(x.v[0] & 1), &prime.limbs)
	c := t.add(&t, &x.v)
	z.v[0], z.v[1], z.v[2], z.v[3] = t[0]>>1|t[1]<<63, t[1]>>1|t[2]<<63, t[2]>>1|t[3]<<63, t[3]>>1|c<<63
}

func (z *element) mulGo(x, y *element) {
	var low, high limbs
	mulWide(&low, &high, &x.v, &y.v)
	z.fold(mulAdd(low[0], low[1], low[2], low[3], &high, wrap))
}

// invert sets z to 1/x, or to zero if x is zero.
func (z *element) invert(x *element) {
	v, top := prime.invert(x.canonical())
	z.fold(v[0], v[1], v[2], v[3], top)
}

// canonical returns the form of z that is less than p.
func (z *element) canonical() limbs {
	v := z.v
	v.reduceOnce(0, &prime.limbs)
	return v
}

// isZero returns the mask of z = 0.
func (z *element) isZero() uint64 {
	return z.v.isZero() | zeroMask((z.v[0]+wrap)|^(z.v[1]&z.v[2]&z.v[3]))
}

func (z *element) equal(x *element) bool {
	var d element
	d.sub(z, x)
	return d.isZero() != 0
}
