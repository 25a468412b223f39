package curve

import (
	"bytes"
	"encoding/json"
	"math/big"
	"slices"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/internal/gost/streebog"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

var curves = []*Curve{ParamSetA(), ParamSetB(), ParamSetC(), ParamSetD(), Test256(), ParamSetA512(), ParamSetB512(), ParamSetC512(), Test512()}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// encode joins numbers, each little-endian and of the curve's size.
func (c *Curve) encode(numbers ...*big.Int) (out []byte) {
	for _, n := range numbers {
		b := n.FillBytes(make([]byte, c.size))
		slices.Reverse(b)
		out = append(out, b...)
	}
	return out
}

func TestAnnexA(t *testing.T) {
	var vectors struct {
		Signatures []struct{ Example, Key, Nonce, Message, Signature string }
		Agreements []struct{ Example, Key, Public, Peer, UKM, Secret string }
	}
	if err := json.Unmarshal(testenv.ReadFile(t, "testdata/r-1323565-1-032.json"), &vectors); err != nil {
		t.Fatal(err)
	}
	if len(vectors.Signatures) != 6 || len(vectors.Agreements) != 4 {
		t.Fatal("examples are missing")
	}
	bothWays(t, func(t *testing.T) {
		for _, v := range vectors.Signatures {
			key, want := must(NewPrivateKey(testenv.Hex(t, v.Key))), testenv.Hex(t, v.Signature)
			digest := streebog.Sum256(testenv.Hex(t, v.Message))
			if got, ok := key.signWithNonce(digest[:], &scalar{loadLimbs(testenv.Hex(t, v.Nonce))}); !ok || !bytes.Equal(got, want) {
				t.Errorf("%s: signature %x, want %x", v.Example, got, want)
			}
			if !key.Public().Verify(digest[:], want) {
				t.Errorf("%s does not verify", v.Example)
			}
		}
		for _, v := range vectors.Agreements {
			key, peer := must(NewPrivateKey(testenv.Hex(t, v.Key))), must(NewPublicKey(paramSetB, testenv.Hex(t, v.Peer)))
			if got := key.Public().Bytes(); !bytes.Equal(got, testenv.Hex(t, v.Public)) {
				t.Errorf("%s: public key %x, want %s", v.Example, got, v.Public)
			}
			if got := must(key.VKO(peer, testenv.Hex(t, v.UKM))); !bytes.Equal(got, testenv.Hex(t, v.Secret)) {
				t.Errorf("%s: secret %x, want %s", v.Example, got, v.Secret)
			}
		}
	})
}

func TestRFC7091(t *testing.T) {
	c := Test256()
	key := must(NewPublicKey(c, c.encode(
		number("7F2B49E270DB6D90D8595BEC458B50C58585BA1D4E9B788F6689DBD8E56FD80B"),
		number("26F1B489D6701DD185C8413A977B3CBBAF64D1C593D26627DFFB101A87FF77DA"))))
	digest := c.encode(number("2DFBC1B372D89A1188C09C52E0EEC61FCE52032AB1022E8E67ECE6672B043EE5"))
	r := number("41AA28D2F1AB148280CD9ED56FEDA41974053554A42767B83AD043FD39DC0493")
	s := number("1456C64BA4642A1653C235A98A60249BCD6D3F746B631DF928014F6C5BF9C40")
	key.Precompute()
	if !key.Verify(digest, c.encode(r, s)) {
		t.Error("the example does not verify")
	}
	for name, sig := range map[string][]byte{
		"swapped": c.encode(s, r), "s + q": c.encode(r, plus(s, c.q)), "r + q": c.encode(plus(r, c.q), s),
		"r = 0": c.encode(new(big.Int), s), "s = 0": c.encode(r, new(big.Int)),
	} {
		if key.Verify(digest, sig) {
			t.Errorf("%s verifies", name)
		}
	}
}

func TestParameters(t *testing.T) {
	for _, c := range curves {
		if _, err := NewPublicKey(c, c.encode(c.x, c.y)); err != nil {
			t.Errorf("%s: base point: %v", c, err)
		}
		if !c.p.ProbablyPrime(0) || !c.q.ProbablyPrime(0) || c.combine(c.q, new(big.Int), c.base()).z.Sign() != 0 {
			t.Errorf("%s: the base point does not have the prime order q", c)
		}
		// Hasse's bound leaves room for one cofactor only.
		if trace := minus(c.p, times(int64(c.cofactor), c.q)); trace.BitLen() > c.p.BitLen()/2+2 {
			t.Errorf("%s: the cofactor is not %d", c, c.cofactor)
		}
	}
}

// pointFrom returns the first point whose x is at least the one given.
func (c *Curve) pointFrom(x *big.Int) bigPoint {
	for ; ; x = plus(x, big.NewInt(1)) {
		if y := new(big.Int).ModSqrt(c.ySquared(x), c.p); y != nil {
			return bigPoint{x, y, big.NewInt(1)}
		}
	}
}

func TestBadPublicKeys(t *testing.T) {
	for _, c := range curves {
		refused := func(xy []byte, reason string) {
			t.Helper()
			_, err := NewPublicKey(c, xy)
			testenv.WantError(t, err, reason, c.String())
		}
		refused(c.encode(c.x), "bytes, not")
		refused(make([]byte, 2*c.size), "not on the curve")
		refused(c.encode(c.x, plus(c.y, big.NewInt(1))), "not on the curve")
		small := c.pointFrom(new(big.Int))
		refused(c.encode(plus(small.x, c.p), small.y), "not on the curve")
		if c.cofactor == 1 {
			continue
		}
		// q times a point outside the subgroup has order 2 or 4.
		orders := map[bool]bool{}
		for p := small; len(orders) < 2; p = c.pointFrom(plus(p.x, big.NewInt(1))) {
			if torsion := c.combine(new(big.Int), c.q, p); torsion.z.Sign() != 0 {
				orders[torsion.y.Sign() == 0] = true
				refused(c.encode(p.x, p.y), "outside the subgroup")
				refused(c.encode(c.affine(torsion)), "outside the subgroup")
			}
		}
	}
}

// verifiers returns every way to verify with a key on paramSetB.
func verifiers(xy []byte) map[string]func(digest, sig []byte) bool {
	fresh, prepared := must(NewPublicKey(paramSetB, xy)), must(NewPublicKey(paramSetB, xy))
	prepared.Precompute()
	return map[string]func(digest, sig []byte) bool{
		"fresh": fresh.Verify, "precomputed": prepared.Verify,
		"math/big": func(digest, sig []byte) bool { return paramSetB.verifyGeneric(xy, digest, sig) },
	}
}

func TestSignAndVerify(t *testing.T) {
	c, s := paramSetB, newSource()
	bothWays(t, func(t *testing.T) {
		for _, d := range []limbs{{1}, {2}, constant(minus(c.q, big.NewInt(1))), s.uniform()} {
			key := must(NewPrivateKey(d.appendTo(nil)))
			ways := verifiers(key.Public().Bytes())
			for _, e := range []limbs{{}, {1}, order.limbs, constant(minus(power(256), big.NewInt(1))), s.uniform()} {
				digest := e.appendTo(nil)
				sig := must(key.Sign(digest))
				r, s := fromLittleEndian(sig[:32]), fromLittleEndian(sig[32:])
				for name, verify := range ways {
					if !verify(digest, sig) {
						t.Errorf("%s: key %x, digest %x: %x does not verify", name, d, digest, sig)
					}
					for _, bad := range [][]byte{
						c.encode(s, r), c.encode(r, minus(c.q, s)), c.encode(r, c.q), c.encode(c.q, s), make([]byte, 64),
						c.encode(r, c.modQ(new(big.Int).Mul(r, toBig(d)))), // gives infinity
					} {
						if verify(digest, bad) {
							t.Errorf("%s: key %x, digest %x: %x verifies", name, d, digest, bad)
						}
					}
				}
			}
		}
	})
}

func TestEveryBitMatters(t *testing.T) {
	key := must(GenerateKey())
	digest := streebog.Sum256(nil)
	sig := must(key.Sign(digest[:]))
	both := slices.Concat(digest[:], sig)
	for i := range 8 * len(both) {
		both[i/8] ^= 1 << (i % 8)
		if key.Public().Verify(both[:32], both[32:]) {
			t.Errorf("verifies with bit %d flipped", i)
		}
		both[i/8] ^= 1 << (i % 8)
	}
	if public := key.Public(); public.Verify(digest[:], sig[:63]) || public.Verify(digest[:], append(sig, 0)) || public.Verify(both[:33], sig) {
		t.Error("verifies with a wrong length")
	}
}

// One nonce in 2¹²⁸ has an x between q and p. The key is worked back from it.
func TestXIsTakenModuloQ(t *testing.T) {
	c := paramSetB
	for _, v := range []struct {
		from, shift *big.Int
		want        bool
	}{
		{plus(c.q, big.NewInt(1)), new(big.Int).Neg(c.q), true},
		{minus(c.p, big.NewInt(20)), new(big.Int).Neg(c.q), true},
		{big.NewInt(2), minus(c.p, c.q), false},           // r + q is x + p
		{big.NewInt(1000), minus(power(256), c.q), false}, // r + q is x + 2²⁵⁶
	} {
		// With e = s = 1, the point is G - rQ.
		p, e := c.pointFrom(v.from), big.NewInt(1)
		r := plus(p.x, v.shift)
		inverse := inverseOrZero(r, c.q)
		for name, verify := range verifiers(c.encode(c.affine(c.combine(inverse, minus(c.q, inverse), p)))) {
			if got := verify(c.encode(e), c.encode(r, e)); got != v.want {
				t.Errorf("%s: x = %x, r = %x: %v", name, p.x, r, got)
			}
			if v.want && verify(c.encode(e), c.encode(p.x, e)) || verify(c.encode(e), c.encode(r, plus(e, c.q))) {
				t.Errorf("%s accepts an r or an s above q", name)
			}
		}
	}
}

func TestNoncesAreHedged(t *testing.T) {
	a, b := must(GenerateKey()), must(GenerateKey())
	zeros, ones := make([]byte, 32), bytes.Repeat([]byte{1}, 32)
	nonces := map[scalar]bool{a.nonce(zeros, zeros): true, b.nonce(zeros, zeros): true, a.nonce(ones, zeros): true, a.nonce(zeros, ones): true}
	if len(nonces) != 4 {
		t.Error("the nonce ignores the key, the digest or the noise")
	}
	if bytes.Equal(must(a.Sign(zeros)), must(a.Sign(zeros))) {
		t.Error("two signatures share a nonce")
	}
	if _, ok := a.signWithNonce(zeros, &scalar{}); ok {
		t.Error("a nonce of zero signs")
	}
}

func TestPrivateKeyRefusals(t *testing.T) {
	c, key := paramSetB, must(GenerateKey())
	refused := func(_ any, err error) func(string) {
		return func(reason string) { t.Helper(); testenv.WantError(t, err, reason) }
	}
	refused(NewPrivateKey(make([]byte, 31)))("31 bytes, not 32")
	refused(NewPrivateKey(make([]byte, 32)))("is zero")
	refused(NewPrivateKey(c.encode(c.q)))("not below the order")
	refused(Unmask(nil))("multiple of 32")
	refused(Unmask(c.encode(c.b, c.q)))("is zero")
	refused(key.Sign(make([]byte, 64)))("32 bytes, not 64")
	refused(key.VKO(key.Public(), nil))("0 bytes, not 1 to 32")
	refused(key.VKO(key.Public(), make([]byte, 33)))("33 bytes, not 1 to 32")
	refused(key.VKO(key.Public(), make([]byte, 8)))("UKM is zero")
	refused(key.VKO(key.Public(), c.encode(c.q)))("UKM is zero")
	refused(key.VKO(must(NewPublicKey(paramSetC, c.encode(paramSetC.x, paramSetC.y))), []byte{1}))("is on paramSetC")
}

func TestPrecomputeBesideVerify(t *testing.T) {
	key, digest := must(GenerateKey()), make([]byte, 32)
	var group sync.WaitGroup
	for range 4 {
		group.Go(key.Public().Precompute)
		group.Go(func() {
			for range 20 {
				if !key.Public().Verify(digest, must(key.Sign(digest))) {
					t.Error("a signature does not verify")
				}
			}
		})
	}
	group.Wait()
}

// FuzzVerify holds the limbs to the answers of math/big.
func FuzzVerify(f *testing.F) {
	key, digest := must(NewPrivateKey(paramSetB.encode(paramSetB.b))), paramSetB.encode(paramSetB.y)
	f.Add(key.Public().Bytes(), digest, must(key.Sign(digest)))
	f.Fuzz(func(t *testing.T, xy, digest, sig []byte) {
		if len(xy) != 64 || len(digest) != 32 || len(sig) != 64 {
			return
		}
		public, err := NewPublicKey(paramSetB, xy)
		if want := paramSetB.validateGeneric(xy); (err == nil) != (want == nil) {
			t.Fatalf("NewPublicKey: %v, want %v", err, want)
		}
		if err == nil && public.Verify(digest, sig) != paramSetB.verifyGeneric(xy, digest, sig) {
			t.Fatal("Verify disagrees with math/big")
		}
	})
}
