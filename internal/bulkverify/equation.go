package bulkverify

import (
	"math/big"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// An equation says that the point u1·G + u2·(x, y) has the x coordinate r. Both schemes
// come down to it. With the digest e, and modulo n:
//
//	ECDSA (FIPS 186-5 section 6.4.2):   u1 = e/s,  u2 = r/s
//	GOST (RFC 7091 section 6.2):        u1 = s/e,  u2 = −r/e
type equation struct {
	claim           int // its index
	u1, u2, r, x, y number
}

// fractions holds an equation's u1 and u2 before the division.
type fractions struct {
	u1, u2, divisor big.Int
	earlier         big.Int // the product of the earlier equations' divisors
}

// scalars is the memory for arithmetic modulo n, which is reused between calls.
type scalars struct {
	equations         []equation
	fractions         []fractions
	r, s, e           big.Int
	product, quotient big.Int
}

// equations returns the equations of the well-formed claims. They are valid until m is used again.
func (c *Curve) equations(claims []Claim, m *scalars) []equation {
	m.equations = slices.Grow(m.equations[:0], len(claims))
	if len(m.fractions) < len(claims) {
		m.fractions = make([]fractions, len(claims))
	}
	for i, claim := range claims {
		e := equation{claim: i}
		if c.parse(&e, &m.fractions[len(m.equations)], claim, m) {
			m.equations = append(m.equations, e)
		}
	}

	// All divisions share one inversion (Montgomery's trick). n is prime and no divisor is
	// zero modulo n, so their product has an inverse.
	mul := func(z, x, y *big.Int) {
		m.product.Mul(x, y)
		m.quotient.QuoRem(&m.product, c.n, z)
	}
	all := big.NewInt(1)
	for i := range m.equations {
		f := &m.fractions[i]
		f.earlier.Set(all)
		mul(all, all, &f.divisor)
	}
	inverse := new(big.Int).ModInverse(all, c.n)
	for i := len(m.equations) - 1; i >= 0; i-- {
		// Here inverse is 1 over the product of the divisors 0 to i.
		f := &m.fractions[i]
		reciprocal := &f.earlier
		mul(reciprocal, inverse, &f.earlier)
		mul(inverse, inverse, &f.divisor)
		mul(&f.u1, &f.u1, reciprocal)
		mul(&f.u2, &f.u2, reciprocal)
		m.equations[i].u1 = newNumber(&f.u1)
		m.equations[i].u2 = newNumber(&f.u2)
	}
	return m.equations
}

// parse fills in f, and all of e but u1 and u2. It reports whether the claim is well formed.
func (c *Curve) parse(e *equation, f *fractions, claim Claim, m *scalars) bool {
	r, s, ok := c.splitSignature(claim.Signature)
	if !ok || len(claim.Digest) != c.size || !c.decodePoint(&e.x, &e.y, claim.Key, &m.product) {
		return false
	}
	m.r.SetBytes(r)
	m.s.SetBytes(s)
	if !c.isScalar(&m.r) || !c.isScalar(&m.s) {
		return false
	}
	e.r = newNumber(&m.r)
	c.decode(&m.e, claim.Digest)
	if !c.isGOST {
		f.u1.Set(&m.e)
		f.u2.Set(&m.r)
		f.divisor.Set(&m.s)
		return true
	}
	f.u1.Set(&m.s)
	f.u2.Sub(c.n, &m.r)
	f.divisor.Set(&m.e)
	return c.isScalar(&m.e) // One digest in 2^128 is not, and is left to the ordinary verifier.
}

// isScalar reports whether 0 < x < n.
func (c *Curve) isScalar(x *big.Int) bool { return x.Sign() > 0 && x.Cmp(c.n) < 0 }

// splitSignature returns r and s as big-endian numbers. It accepts only strict DER for ECDSA.
func (c *Curve) splitSignature(signature []byte) (r, s []byte, ok bool) {
	if c.isGOST { // RFC 9215 section 2
		if len(signature) != 2*c.size {
			return nil, nil, false
		}
		return signature[c.size:], signature[:c.size], true
	}
	input := cryptobyte.String(signature)
	var body cryptobyte.String
	ok = input.ReadASN1(&body, asn1.SEQUENCE) && input.Empty() &&
		body.ReadASN1Integer(&r) && body.ReadASN1Integer(&s) && body.Empty()
	return r, s, ok
}
