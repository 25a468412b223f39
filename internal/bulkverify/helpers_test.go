package bulkverify

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/asn1"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/internal/gost/curve"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var curves = []*Curve{P256(), P384(), GOST()}

// An implementation is a verifier under test.
type implementation struct {
	name string
	*verifier
}

func (i implementation) isInterpreted() bool { return strings.HasSuffix(i.name, "interpreted") }

// implementations returns all that this processor runs, and the interpreted IFMA routines
// unless it runs those.
var implementations = sync.OnceValue(func() (all []implementation) {
	for _, c := range curves {
		for _, set := range supported {
			all = append(all, implementation{c.name + "/" + set.name, newVerifier(c, set.routines[c.name])})
		}
		if len(supported) == 0 || supported[0].name != "ifma" {
			all = append(all, implementation{c.name + "/ifma-interpreted", newVerifier(c, interpreted("ifma", c))})
		}
	}
	return all
})

func eachImplementation(t *testing.T, test func(*testing.T, *verifier)) {
	for _, v := range implementations() {
		t.Run(v.name, func(t *testing.T) {
			t.Parallel()
			test(t, v.verifier)
		})
	}
}

func small(x int) *big.Int         { return big.NewInt(int64(x)) }
func power(exponent int) *big.Int  { return new(big.Int).Lsh(small(1), uint(exponent)) }
func plus(x, y *big.Int) *big.Int  { return new(big.Int).Add(x, y) }
func minus(x, y *big.Int) *big.Int { return new(big.Int).Sub(x, y) }
func times(x, y *big.Int) *big.Int { return new(big.Int).Mul(x, y) }
func mod(x, m *big.Int) *big.Int   { return new(big.Int).Mod(x, m) }

// divide returns x/y modulo m.
func divide(x, y, m *big.Int) *big.Int { return mod(times(x, new(big.Int).ModInverse(y, m)), m) }

// A source gives the same random numbers in each run.
type source struct{ *rand.Rand }

func newSource() source { return source{rand.New(rand.NewPCG(1, 2))} }

// below returns a number from 1 to limit − 1.
func (s source) below(limit *big.Int) *big.Int {
	encoded := make([]byte, 64)
	for i := range encoded {
		encoded[i] = byte(s.Uint32())
	}
	return plus(mod(new(big.Int).SetBytes(encoded), minus(limit, small(1))), small(1))
}

func (c *Curve) nist() elliptic.Curve {
	if c == P256() {
		return elliptic.P256()
	}
	return elliptic.P384()
}

// ordinary is the verdict of the verifiers that package keys uses.
func (c *Curve) ordinary(claim Claim) bool {
	if c.isGOST {
		key, err := curve.NewPublicKey(curve.ParamSetB(), claim.Key)
		signature := slices.Clone(claim.Signature)
		slices.Reverse(signature)
		return err == nil && key.Verify(claim.Digest, signature)
	}
	key, err := ecdsa.ParseUncompressedPublicKey(c.nist(), append([]byte{4}, claim.Key...))
	return err == nil && ecdsa.VerifyASN1(key, claim.Digest, claim.Signature)
}

// An affine is a point for the tests' own arithmetic. nil is the point at infinity.
type affine struct{ x, y *big.Int }

// baseMultiple returns k·G.
func (c *Curve) baseMultiple(k *big.Int) *affine {
	k = mod(k, c.n)
	if k.Sign() == 0 {
		return nil
	}
	var key []byte
	if c.isGOST {
		key = must(curve.NewPrivateKey(c.encode(k))).Public().Bytes()
	} else {
		key = must(must(ecdsa.ParseRawPrivateKey(c.nist(), c.encode(k))).PublicKey.Bytes())[1:]
	}
	return &affine{c.decode(new(big.Int), key[:c.size]), c.decode(new(big.Int), key[c.size:])}
}

// sum adds by chord and tangent. It does not use b, so it also adds points off the curve.
func (c *Curve) sum(p, q *affine) *affine {
	var slope *big.Int
	switch {
	case p == nil:
		return q
	case q == nil:
		return p
	case p.x.Cmp(q.x) != 0:
		slope = divide(minus(q.y, p.y), minus(q.x, p.x), c.p)
	case p.y.Cmp(q.y) == 0:
		slope = divide(times(small(3), minus(times(p.x, p.x), small(1))), plus(p.y, p.y), c.p)
	default:
		return nil
	}
	x := mod(minus(times(slope, slope), plus(p.x, q.x)), c.p)
	return &affine{x, mod(minus(times(slope, minus(p.x, x)), p.y), c.p)}
}

func (c *Curve) multiple(p *affine, k *big.Int) (result *affine) {
	for i := k.BitLen() - 1; i >= 0; i-- {
		result = c.sum(result, result)
		if k.Bit(i) == 1 {
			result = c.sum(result, p)
		}
	}
	return result
}

// pointFrom returns the first point whose x is start, start + step, start + 2·step and so on.
func (c *Curve) pointFrom(start *big.Int, step int) *affine {
	for x := start; ; x = plus(x, small(step)) {
		right := plus(times(x, minus(times(x, x), small(3))), c.b)
		if y := new(big.Int).ModSqrt(mod(right, c.p), c.p); y != nil {
			return &affine{x, y}
		}
	}
}

// claim encodes its arguments as they are, even if they are out of range.
func (c *Curve) claim(key *affine, e, r, s *big.Int) Claim {
	claim := Claim{Key: c.encodePoint(key.x, key.y), Digest: c.encode(e)}
	if c.isGOST {
		claim.Signature = append(c.encode(r), c.encode(s)...)
		slices.Reverse(claim.Signature)
	} else {
		claim.Signature = must(asn1.Marshal([]*big.Int{r, s}))
	}
	return claim
}

// claimWith returns a claim from which a verifier derives the given u1 and u2. It is valid
// if r is the x of u1·G + u2·key.
func (c *Curve) claimWith(key *affine, u1, u2, r *big.Int) Claim {
	if c.isGOST {
		e := divide(minus(c.n, r), u2, c.n)
		return c.claim(key, e, r, mod(times(u1, e), c.n))
	}
	s := divide(r, u2, c.n)
	return c.claim(key, mod(times(u1, s), c.n), r, s)
}

// validWith returns a valid claim of the private key d, with the given u1 and u2. If
// there is none, because the sum is the point at infinity, the claim has r = 1.
func (c *Curve) validWith(d, u1, u2 *big.Int) Claim {
	r := small(1)
	if sum := c.baseMultiple(plus(u1, times(u2, d))); sum != nil {
		r = mod(sum.x, c.n)
	}
	return c.claimWith(c.baseMultiple(d), u1, u2, r)
}

func (c *Curve) randomValid(s source, d *big.Int) Claim {
	return c.validWith(d, s.below(c.n), s.below(c.n))
}

// A verdict is what a test expects of both verifiers.
type verdict int

const (
	invalid  verdict = iota // Both refuse it.
	valid                   // Both accept it.
	deferred                // Only the ordinary verifier accepts it.
	allowed                 // The ordinary verifier accepts it, and this package may.
)

type testCase struct {
	name  string
	claim Claim
	want  verdict
}

// checkCases verifies the cases in one call. With a key, it does so again with that key's table.
func checkCases(t *testing.T, v *verifier, key []byte, cases []testCase) {
	t.Helper()
	var claims []Claim
	for _, c := range cases {
		claims = append(claims, c.claim)
		if got := v.curve.ordinary(c.claim); got != (c.want != invalid) {
			t.Fatalf("%s: the case is wrong, because the ordinary verifier says %v", c.name, got)
		}
	}
	results := map[string][]bool{"without a table": v.verify(claims, nil)}
	if key != nil {
		results["with a table"] = v.verifyOneKey(key, claims)
	}
	for way, proven := range results {
		for i, c := range cases {
			if c.want != allowed && proven[i] != (c.want == valid) {
				t.Errorf("%s, %s: proven is %v for %x", c.name, way, proven[i], c.claim)
			}
		}
	}
}
