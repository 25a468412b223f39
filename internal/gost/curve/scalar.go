package curve

import "math/big"

// A scalar is a number below q, the order of paramSetB. All its methods run in
// constant time, and their operands may overlap.
type scalar struct{ v limbs }

var (
	order = newModulus(constant(paramSetB.q))
	// orderWrap is 2²⁵⁶ mod q, a number of 128 bits.
	orderWrap = constant(minus(new(big.Int).Lsh(big.NewInt(1), 256), paramSetB.q))
)

// nonZeroScalar reads 32 bytes and reports whether they lie between 1 and q-1.
func nonZeroScalar(b []byte) (scalar, bool) {
	v := loadLimbs(b)
	return scalar{v}, v.less(&order.limbs)&^v.isZero() != 0
}

// reduced returns any 256-bit number modulo q.
func reduced(v limbs) scalar {
	v.reduceOnce(0, &order.limbs)
	return scalar{v}
}

// setWide sets z to high·2²⁵⁶ + low mod q.
func (z *scalar) setWide(low, high limbs) {
	// Each round replaces 2²⁵⁶ by orderWrap. That leaves in high at most 128
	// bits, then one, then none but for a carry that leaves low small.
	for range 3 {
		var l, h limbs
		mulWide(&l, &h, &high, &orderWrap)
		carry := low.add(&low, &l)
		high.add(&h, &limbs{carry})
	}
	low.reduceOnce(high[0], &order.limbs)
	z.v = low
}

func (z *scalar) add(x, y *scalar) { z.v.reduceOnce(z.v.add(&x.v, &y.v), &order.limbs) }

func (z *scalar) negate(x *scalar) {
	z.v.sub(&order.limbs, &x.v)
	z.v.reduceOnce(0, &order.limbs)
}

func (z *scalar) mul(x, y *scalar) {
	var low, high limbs
	mulWide(&low, &high, &x.v, &y.v)
	z.setWide(low, high)
}

// invert sets z to 1/x, or to zero if x is zero.
func (z *scalar) invert(x *scalar) {
	v, top := order.invert(x.v)
	z.setWide(v, limbs{top})
}

func (z *scalar) isZero() bool { return z.v.isZero() != 0 }
