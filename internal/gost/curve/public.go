package curve

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
)

var (
	errOffCurve = errors.New("the point is not on the curve")
	errSubgroup = errors.New("the point is outside the subgroup of the curve")
)

// A PublicKey is a point of order q. It is safe for concurrent use.
type PublicKey struct {
	curve *Curve
	xy    []byte

	// On paramSetB only.
	point affine
	table atomic.Pointer[table]
}

// NewPublicKey returns the key LE(x) || LE(y), if that is a point of order q.
func NewPublicKey(c *Curve, xy []byte) (*PublicKey, error) {
	if len(xy) != 2*c.size {
		return nil, fmt.Errorf("a point on %s has %d bytes, not %d", c, 2*c.size, len(xy))
	}
	k := &PublicKey{curve: c, xy: slices.Clone(xy)}
	var err error
	if c != paramSetB {
		err = c.validateGeneric(xy)
	} else if !k.point.decode(xy) {
		err = errOffCurve
	}
	if err != nil {
		return nil, fmt.Errorf("%w %s", err, c)
	}
	return k, nil
}

// Curve returns the key's parameter set.
func (k *PublicKey) Curve() *Curve { return k.curve }

// Bytes returns LE(x) || LE(y).
func (k *PublicKey) Bytes() []byte { return slices.Clone(k.xy) }

// Precompute builds a table for a key that verifies often. It may run beside
// Verify, and does nothing on curves other than paramSetB.
func (k *PublicKey) Precompute() {
	if k.curve == paramSetB && k.table.Load() == nil {
		k.table.Store(newTable(k.point))
	}
}

// Verify reports whether sig, LE(r) || LE(s), is the key's signature on a digest
// as Streebog returns it. This is algorithm II of RFC 7091 section 6.2.
func (k *PublicKey) Verify(digest, sig []byte) bool {
	if len(digest) != k.curve.size || len(sig) != 2*k.curve.size {
		return false
	}
	if k.curve != paramSetB {
		return k.curve.verifyGeneric(k.xy, digest, sig)
	}
	r, rValid := nonZeroScalar(sig)
	s, sValid := nonZeroScalar(sig[limbsSize:])
	if !rValid || !sValid {
		return false
	}
	var z1, z2 scalar
	v := digestScalar(digest)
	v.invert(&v)
	z1.mul(&s, &v)
	z2.mul(&r, &v)
	z2.negate(&z2)

	var sum point
	if t := k.table.Load(); t != nil {
		t.addMulPublic(&sum, &z2)
	} else {
		sum = k.point.mulPublic(&z2)
	}
	generatorTable().addMulPublic(&sum, &z1)
	return sum.hasXPublic(&r)
}

// digestScalar returns e of RFC 7091 section 6.1, step 2.
func digestScalar(digest []byte) scalar {
	e := reduced(loadLimbs(digest))
	e.v.setIf(e.v.isZero(), &limbs{1})
	return e
}

// hasXPublic reports whether the affine x of p is r modulo q. It avoids the
// inversion by trying both numbers below p that leave that remainder.
func (p *point) hasXPublic(r *scalar) bool {
	if p.z.isZero() != 0 {
		return false
	}
	var zz, scaled element
	zz.square(&p.z)
	for x := (element{r.v}); x.v.less(&prime.limbs) != 0; {
		scaled.mul(&x, &zz)
		if scaled.equal(&p.x) {
			return true
		}
		carry := x.v.add(&x.v, &order.limbs)
		if carry != 0 {
			break
		}
	}
	return false
}
