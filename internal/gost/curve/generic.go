package curve

import (
	"math/big"
	"slices"
)

// This file serves the curves that dlmsca only verifies on. It uses math/big,
// so it must never see a secret.

// A bigPoint is (x/z², y/z³), or the point at infinity when z is zero.
type bigPoint struct{ x, y, z *big.Int }

func bigInfinity() bigPoint { return bigPoint{big.NewInt(1), big.NewInt(1), new(big.Int)} }

func fromLittleEndian(b []byte) *big.Int {
	b = slices.Clone(b)
	slices.Reverse(b)
	return new(big.Int).SetBytes(b)
}

func (c *Curve) base() bigPoint { return bigPoint{c.x, c.y, big.NewInt(1)} }

func (c *Curve) decode(xy []byte) bigPoint {
	return bigPoint{fromLittleEndian(xy[:c.size]), fromLittleEndian(xy[c.size:]), big.NewInt(1)}
}

func (c *Curve) mul(a, b *big.Int) *big.Int { return c.reduce(new(big.Int).Mul(a, b)) }
func (c *Curve) reduce(a *big.Int) *big.Int { return a.Mod(a, c.p) }
func (c *Curve) modQ(a *big.Int) *big.Int   { return a.Mod(a, c.q) }

func plus(a, b *big.Int) *big.Int        { return new(big.Int).Add(a, b) }
func minus(a, b *big.Int) *big.Int       { return new(big.Int).Sub(a, b) }
func times(n int64, a *big.Int) *big.Int { return new(big.Int).Mul(big.NewInt(n), a) }

func (c *Curve) double(p bigPoint) bigPoint {
	yy := c.mul(p.y, p.y)
	zz := c.mul(p.z, p.z)
	s := c.mul(times(4, p.x), yy)
	m := plus(c.mul(times(3, p.x), p.x), c.mul(c.a, c.mul(zz, zz)))
	x := c.reduce(minus(c.mul(m, m), times(2, s)))
	y := c.reduce(minus(c.mul(m, minus(s, x)), c.mul(times(8, yy), yy)))
	return bigPoint{x, y, c.mul(times(2, p.y), p.z)}
}

// addAffine returns p + q, where q.z is one.
func (c *Curve) addAffine(p, q bigPoint) bigPoint {
	if p.z.Sign() == 0 {
		return q
	}
	zz := c.mul(p.z, p.z)
	h := minus(c.mul(q.x, zz), p.x)
	r := minus(c.mul(q.y, c.mul(zz, p.z)), p.y)
	if h.Sign() == 0 && r.Sign() == 0 {
		return c.double(p)
	}
	hh := c.mul(h, h)
	hhh := c.mul(hh, h)
	v := c.mul(p.x, hh)
	x := c.reduce(minus(c.mul(r, r), plus(hhh, times(2, v))))
	y := c.reduce(minus(c.mul(r, minus(v, x)), c.mul(p.y, hhh)))
	return bigPoint{x, y, c.mul(p.z, h)}
}

// combine returns uG + vQ, where Q.z is one.
func (c *Curve) combine(u, v *big.Int, q bigPoint) bigPoint {
	sum := bigInfinity()
	g := c.base()
	for i := max(u.BitLen(), v.BitLen()) - 1; i >= 0; i-- {
		sum = c.double(sum)
		if u.Bit(i) == 1 {
			sum = c.addAffine(sum, g)
		}
		if v.Bit(i) == 1 {
			sum = c.addAffine(sum, q)
		}
	}
	return sum
}

// affine returns the coordinates of a point other than infinity.
func (c *Curve) affine(p bigPoint) (x, y *big.Int) {
	inv := new(big.Int).ModInverse(p.z, c.p)
	inv2 := c.mul(inv, inv)
	return c.mul(p.x, inv2), c.mul(p.y, c.mul(inv2, inv))
}

// ySquared returns x³ + ax + b.
func (c *Curve) ySquared(x *big.Int) *big.Int {
	return c.reduce(plus(c.mul(plus(c.mul(x, x), c.a), x), c.b))
}

func (c *Curve) validateGeneric(xy []byte) error {
	p := c.decode(xy)
	if p.x.Cmp(c.p) >= 0 || p.y.Cmp(c.p) >= 0 || c.mul(p.y, p.y).Cmp(c.ySquared(p.x)) != 0 {
		return errOffCurve
	}
	if c.cofactor != 1 && c.combine(new(big.Int), c.q, p).z.Sign() != 0 {
		return errSubgroup
	}
	return nil
}

// verifyGeneric is algorithm II of RFC 7091 section 6.2.
func (c *Curve) verifyGeneric(xy, digest, sig []byte) bool {
	r, s := fromLittleEndian(sig[:c.size]), fromLittleEndian(sig[c.size:])
	if r.Sign() == 0 || s.Sign() == 0 || r.Cmp(c.q) >= 0 || s.Cmp(c.q) >= 0 {
		return false
	}
	e := fromLittleEndian(digest)
	e.Mod(e, c.q)
	if e.Sign() == 0 {
		e.SetInt64(1)
	}
	v := new(big.Int).ModInverse(e, c.q)
	z1 := new(big.Int).Mul(s, v)
	z2 := new(big.Int).Mul(minus(c.q, r), v)
	sum := c.combine(c.modQ(z1), c.modQ(z2), c.decode(xy))
	if sum.z.Sign() == 0 {
		return false
	}
	x, _ := c.affine(sum)
	return c.modQ(x).Cmp(r) == 0
}
