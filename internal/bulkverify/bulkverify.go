// Package bulkverify verifies many signatures at a time, on P-256, P-384 and GOST
// paramSetB. It works on eight signatures side by side, with AVX-512 IFMA or AVX2.
//
// It can prove that a signature is valid, but never that one is invalid. The caller must
// give every signature that is not accepted to the ordinary verifier, which decides. So
// this package leaves out the rare cases: an addition of equal or opposite points, and
// a point whose x is at or above the group's order. On other processors, with the build
// tag purego, or if DLMSCA_NO_BULK_VERIFY is set, it accepts nothing.
//
// Its running time depends on its input, so it must never be given a secret.
package bulkverify

import (
	"os"
	"slices"
	"sync"
)

//go:generate go run ./gen

// A Claim says that a key has signed a digest.
type Claim struct {
	// Key is x and then y at fixed length: big-endian for ECDSA, little-endian for GOST.
	Key []byte
	// Digest is the result of [Curve.Digest].
	Digest []byte
	// Signature is encoded as in X.509.
	Signature []byte
}

// MinClaims is the number of claims below which the ordinary verifier is faster.
const MinClaims = lanes

// Instructions returns "ifma" or "avx2", or "" if this package accepts nothing.
func Instructions() string {
	if os.Getenv("DLMSCA_NO_BULK_VERIFY") != "" || len(supported) == 0 {
		return ""
	}
	return supported[0].name
}

// An instructionSet has the routines of each curve's field, by the curve's name.
type instructionSet struct {
	name     string
	routines map[string]*routines
}

// Verify reports for each claim whether it is proven. Each may have another key.
func (c *Curve) Verify(claims []Claim) []bool {
	if Instructions() == "" {
		return make([]bool, len(claims))
	}
	return c.fastest().verify(claims, nil)
}

// VerifyOneKey is like [Curve.Verify], but several times faster for claims that all have
// the same key, such as a CA's. It builds a table for that key, which takes about as long as
// 50 verifications, and keeps it for later calls. A claim with another key is not proven.
func (c *Curve) VerifyOneKey(key []byte, claims []Claim) []bool {
	if Instructions() == "" {
		return make([]bool, len(claims))
	}
	return c.fastest().verifyOneKey(key, claims)
}

func (c *Curve) fastest() *verifier {
	c.once.Do(func() { c.verifier = newVerifier(c, supported[0].routines[c.name]) })
	return c.verifier
}

// A verifier is a curve with one set of routines and its tables. It is safe for concurrent use.
type verifier struct {
	*field
	generator  *table
	workspaces sync.Pool

	mu        sync.Mutex
	keyTables []*table // the newest is last
}

// maxKeyTables limits the memory of the keys' tables, each of which has up to 1.4 MB.
const maxKeyTables = 4

func newVerifier(c *Curve, r *routines) *verifier {
	v := &verifier{field: newField(c, r)}
	v.workspaces.New = func() any { return &workspace{field: v.field} }
	v.generator = v.newTable(c.encodePoint(c.gx, c.gy))
	return v
}

func (v *verifier) verifyOneKey(key []byte, claims []Claim) []bool {
	t := v.keyTable(key)
	if t == nil {
		return make([]bool, len(claims))
	}
	return v.verify(claims, t)
}

// keyTable returns the table of a key, or nil if the key is not a point on the curve.
func (v *verifier) keyTable(key []byte) *table {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, t := range v.keyTables {
		if t.key == string(key) {
			return t
		}
	}
	t := v.newTable(key)
	if t == nil {
		return nil
	}
	if len(v.keyTables) == maxKeyTables {
		v.keyTables = slices.Delete(v.keyTables, 0, 1)
	}
	v.keyTables = append(v.keyTables, t)
	return t
}

// verify checks claims with the table of their key or, if that is nil, with their own keys.
func (v *verifier) verify(claims []Claim, keyTable *table) []bool {
	w := v.workspaces.Get().(*workspace)
	defer v.workspaces.Put(w)

	proven := make([]bool, len(claims))
	for some := range slices.Chunk(v.curve.equations(claims, &w.scalars), lanes) {
		var group [lanes]*equation
		for lane := range group {
			group[lane] = &some[lane%len(some)] // Spare lanes repeat the others.
		}
		holds := w.check(&group, v.generator, keyTable)
		for lane, e := range some {
			rightKey := keyTable == nil || keyTable.key == string(claims[e.claim].Key)
			proven[e.claim] = holds[lane] && rightKey
		}
	}
	return proven
}

// check reports for each lane whether its equation is proven to hold.
func (w *workspace) check(group *[lanes]*equation, generator, keyTable *table) (holds [lanes]bool) {
	var u1, u2, r, x, y [lanes]*number
	for lane, e := range group {
		u1[lane] = &e.u1
		u2[lane] = &e.u2
		r[lane] = &e.r
		x[lane] = &e.x
		y[lane] = &e.y
	}
	w.load(&w.key.x, &x)
	w.load(&w.key.y, &y)
	onCurve := w.isOnCurve(&w.key)
	if keyTable == nil {
		w.multiply(&w.sum, &w.key, &u2)
	} else {
		w.multiplyByTable(&w.sum, keyTable, &u2)
	}
	w.addMultiple(&w.sum, generator, &u1)

	// The sum's affine x is X/Z², so compare X with r·Z². Z is zero if any addition
	// met equal or opposite points. X can then be zero too, which proves nothing.
	t := &w.temporary
	w.load(&t[0], &r)
	w.square(&t[1], &w.sum.z)
	w.mul(&t[0], &t[0], &t[1])
	w.sub(&t[0], &t[0], &w.sum.x)
	for lane := range holds {
		holds[lane] = onCurve[lane] && !w.isZero(&w.sum.z, lane) && w.isZero(&t[0], lane)
	}
	return holds
}
