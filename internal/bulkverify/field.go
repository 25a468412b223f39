package bulkverify

import "math/big"

const (
	lanes    = 8
	maxLimbs = 14
)

// A vector is eight numbers modulo p in Montgomery form, indexed by limb and then by
// lane. Each limb is below 2^limbBits, and each number is below twice 2^(8·size), which
// is less than 3p. The generator in the folder gen explains that.
type vector [maxLimbs][lanes]uint64

// routines is the generated arithmetic modulo one prime. z may be x or y.
type routines struct {
	limbBits, limbs int

	mul      func(z, x, y *vector) // z = x·y
	square   func(z, x *vector)    // z = x²
	add      func(z, x, y *vector) // z = x + y
	sub      func(z, x, y *vector) // z = x − y
	twiceAdd func(z, x, y *vector) // z = 2x + y
	subTwice func(z, x, y *vector) // z = x − 2y
	fourSub  func(z, x, y *vector) // z = 4x − y
	subEight func(z, x, y *vector) // z = x − 8y
}

// A field is a curve's arithmetic and constants. It never changes.
type field struct {
	one, b   vector
	rSquared vector // Multiplying by it gives the Montgomery form.

	routines
	curve *Curve
	order number
	zeros [3][maxLimbs]uint64 // the limbs of 0, p and 2p
}

func newField(c *Curve, r *routines) *field {
	f := &field{routines: *r, curve: c, order: newNumber(c.n)}
	radix := new(big.Int).Lsh(big.NewInt(1), uint(f.limbs*f.limbBits))
	f.setConstant(&f.one, big.NewInt(1), radix)
	f.setConstant(&f.b, c.b, radix)
	f.setConstant(&f.rSquared, radix, radix)
	for i := range f.zeros {
		multiple := newNumber(new(big.Int).Mul(c.p, big.NewInt(int64(i))))
		for limb := range f.limbs {
			f.zeros[i][limb] = f.limb(&multiple, limb)
		}
	}
	return f
}

func (f *field) limb(n *number, i int) uint64 { return n.bits(i*f.limbBits, f.limbBits) }

// setConstant sets all lanes to x·radix mod p.
func (f *field) setConstant(z *vector, x, radix *big.Int) {
	product := new(big.Int).Mul(x, radix)
	n := newNumber(product.Mod(product, f.curve.p))
	for lane := range lanes {
		f.setLane(z, lane, &n)
	}
}

func (f *field) setLane(z *vector, lane int, n *number) {
	for i := range f.limbs {
		z[i][lane] = f.limb(n, i)
	}
}

// load sets z to the Montgomery form of numbers that are below p.
func (f *field) load(z *vector, numbers *[lanes]*number) {
	for lane, n := range numbers {
		f.setLane(z, lane, n)
	}
	f.mul(z, z, &f.rSquared)
}

func (f *field) set(z, x *vector) { copy(z[:f.limbs], x[:f.limbs]) }

// copyLane copies one lane of x to the same lane of z.
func (f *field) copyLane(z, x *vector, lane int) {
	for i := range z[:f.limbs] {
		z[i][lane] = x[i][lane]
	}
}

// isZero reports whether a lane is zero modulo p.
func (f *field) isZero(x *vector, lane int) bool {
	var limbs [maxLimbs]uint64
	for i := range f.limbs {
		limbs[i] = x[i][lane]
	}
	return limbs == f.zeros[0] || limbs == f.zeros[1] || limbs == f.zeros[2]
}

// invert sets z to x^(p−2), which is 1/x by Fermat's little theorem. z must not be x.
func (f *field) invert(z, x *vector) {
	exponent := new(big.Int).Sub(f.curve.p, big.NewInt(2))
	f.set(z, x)
	for i := exponent.BitLen() - 2; i >= 0; i-- {
		f.square(z, z)
		if exponent.Bit(i) == 1 {
			f.mul(z, z, x)
		}
	}
}
