package curve

// Inversion follows Bernstein and Yang, "Fast constant-time gcd computation
// and modular inversion" (2019), with δ starting at 1/2. In that variant 590
// division steps are known to suffice for numbers of 256 bits.
const (
	stepsPerBatch = 30
	batches       = 20
	digitMask     = 1<<stepsPerBatch - 1
)

// A signed is a number in base 2³⁰, whose last digit carries the sign. Digits
// this small let a batch's products add up in an int64.
type signed [9]int64

func toSigned(x *limbs) (s signed) {
	for i := range s {
		s[i] = int64(x.window(uint(i)*stepsPerBatch, stepsPerBatch))
	}
	return s
}

// A modulus is an odd prime, prepared for inversion.
type modulus struct {
	limbs  limbs
	signed signed
	// negInverse is -1/m mod 2³⁰.
	negInverse int64
}

func newModulus(m limbs) *modulus {
	inverse := m[0] // Right in three bits, and each Newton step doubles that.
	for range 4 {
		inverse *= 2 - m[0]*inverse
	}
	return &modulus{m, toSigned(&m), int64(-inverse & digitMask)}
}

// invert returns v and top such that top·2²⁵⁶ + v is congruent to 1/x, or to
// zero if x is zero, and top is less than 64. It needs x < m.
func (m *modulus) invert(x limbs) (v limbs, top uint64) {
	// Throughout, f = d·x and g = e·x modulo m. In the end f is ±1.
	f := m.signed
	g := toSigned(&x)
	d := signed{}
	e := signed{1}
	zeta := int64(-1) // -δ - 1/2
	for range batches {
		var t transition
		zeta, t = divisionSteps(zeta, f[0], g[0])
		t.apply(&f, &g, m)
		t.apply(&d, &e, m)
	}

	// A batch lets |d| grow by m at most, so adding 32m makes ±d positive.
	sign := f[len(f)-1]>>63 | 1
	var words [5]uint64
	var carry int64
	for i := range d {
		carry += sign*d[i] + 32*m.signed[i]
		digit := uint64(carry & digitMask)
		position := uint(i) * stepsPerBatch
		words[position/64] |= digit << (position % 64)
		words[position/64+1] |= digit >> (64 - position%64)
		carry >>= stepsPerBatch
	}
	return limbs(words[:4]), words[4]
}

// A transition takes (f, g) to (uf + vg, qf + rg) / 2³⁰.
type transition struct{ u, v, q, r int64 }

// divisionSteps runs one batch, which the lowest digits of f and g decide.
func divisionSteps(zeta, f, g int64) (int64, transition) {
	// Each row of the matrix is packed in one word, as u + v·2³².
	uv := int64(1)
	qr := int64(1 << 32)
	for range stepsPerBatch {
		positive := zeta >> 63
		odd := -(g & 1)
		swap := positive & odd
		// If g is odd, f is added to it. If also δ > 0, f is subtracted instead, and
		// the old g becomes f.
		f, g = f^(f^g)&swap, (g+(f^positive-positive)&odd)>>1
		uv, qr = (uv^(uv^qr)&swap)<<1, qr+(uv^positive-positive)&odd
		zeta = zeta ^ swap - 1
	}
	u, q := int64(int32(uv)), int64(int32(qr))
	return zeta, transition{u, (uv - u) >> 32, q, (qr - q) >> 32}
}

// apply transforms a pair modulo m. It adds the multiples of m that make the
// division exact; for f and g it is exact already, so those are zero.
func (t *transition) apply(a, b *signed, m *modulus) {
	u, v, q, r := t.u, t.v, t.q, t.r
	ca, cb := u*a[0]+v*b[0], q*a[0]+r*b[0]
	ma, mb := ca*m.negInverse&digitMask, cb*m.negInverse&digitMask
	ca, cb = (ca+ma*m.signed[0])>>stepsPerBatch, (cb+mb*m.signed[0])>>stepsPerBatch
	for i := 1; i < len(a); i++ {
		ca += u*a[i] + v*b[i] + ma*m.signed[i]
		cb += q*a[i] + r*b[i] + mb*m.signed[i]
		a[i-1], b[i-1] = ca&digitMask, cb&digitMask
		ca, cb = ca>>stepsPerBatch, cb>>stepsPerBatch
	}
	a[len(a)-1], b[len(b)-1] = ca, cb
}
