package bulkverify

import (
	"fmt"
	"math/big"
	"slices"
	"testing"
)

// privateKey is the key of most tests, so that its table is built only once.
func (c *Curve) privateKey() (d *big.Int, key []byte) {
	d = divide(small(1), small(12345), c.n)
	q := c.baseMultiple(d)
	return d, c.encodePoint(q.x, q.y)
}

func flipBit(encoded []byte, bit int) []byte {
	encoded = slices.Clone(encoded)
	encoded[bit/8%len(encoded)] ^= 1 << (bit % 8)
	return encoded
}

func TestOneBadSignatureInEachLane(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		c := v.curve
		s := newSource()
		d, key := c.privateKey()
		var good []testCase
		for i := range lanes + 1 { // The ninth is alone in its group.
			good = append(good, testCase{fmt.Sprint("claim ", i), c.randomValid(s, d), valid})
		}
		for bad := range good {
			cases := slices.Clone(good)
			cases[bad].want = invalid
			cases[bad].claim.Digest = flipBit(good[bad].claim.Digest, s.IntN(256))
			checkCases(t, v, key, cases)
		}
		// A malformed claim takes no lane, so the later ones move up.
		var cases []testCase
		for _, tc := range good {
			cases = append(cases, testCase{"malformed", Claim{Key: key, Digest: tc.claim.Digest}, invalid}, tc)
		}
		checkCases(t, v, key, cases)
	})
}

func TestOneGoodSignatureInEachLane(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		c := v.curve
		s := newSource()
		var cases []testCase
		for good := range lanes {
			claim := c.randomValid(s, s.below(c.n))
			for lane := range lanes {
				tc := testCase{fmt.Sprint("lane ", lane, " of group ", good), claim, valid}
				if lane != good {
					tc.claim.Signature = flipBit(claim.Signature, 64+s.IntN(400))
					tc.want = invalid
				}
				cases = append(cases, tc)
			}
		}
		checkCases(t, v, nil, cases)
	})
}

func TestEveryBitMatters(t *testing.T) {
	for _, c := range curves {
		if Instructions() == "" {
			t.Skip("the interpreter is too slow for this test")
		}
		d, key := c.privateKey()
		good := c.randomValid(newSource(), d)
		claims := []Claim{good}
		for bit := range 8 * len(good.Signature) {
			claims = append(claims, Claim{key, good.Digest, flipBit(good.Signature, bit)})
		}
		for bit := range 8 * c.size {
			claims = append(claims, Claim{key, flipBit(good.Digest, bit), good.Signature})
		}
		for bit := range 8 * len(key) {
			claims = append(claims, Claim{flipBit(key, bit), good.Digest, good.Signature})
		}
		for _, proven := range [][]bool{c.Verify(claims), c.VerifyOneKey(key, claims)} {
			if !proven[0] || slices.Contains(proven[1:], true) {
				t.Errorf("%s: the good claim gives %v, and the first bad one that is proven is %d", c.name, proven[0], slices.Index(proven[1:], true))
			}
		}
	}
}

// keyFor returns the key for which the verifier's sum is the given point. r, s and e may be out of range.
func (c *Curve) keyFor(sum *affine, e, r, s *big.Int) *affine {
	var u1, u2 *big.Int
	if c.isGOST {
		u1 = divide(s, e, c.n)
		u2 = divide(minus(c.n, r), e, c.n)
	} else {
		u1 = divide(e, s, c.n)
		u2 = divide(r, s, c.n)
	}
	return c.multiple(c.sum(sum, c.baseMultiple(minus(c.n, u1))), divide(small(1), u2, c.n))
}

// Where possible, the key is worked back so that the equation holds. Then only a check of
// the range can refuse the signature.
func TestLimitsOfRAndS(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		c := v.curve
		random := newSource()
		e := random.below(c.n)
		last := minus(c.n, small(1))
		var cases []testCase
		add := func(name string, key *affine, r, s *big.Int, want verdict) {
			cases = append(cases, testCase{fmt.Sprintf("%s, r = %x, s = %x", name, r, s), c.claim(key, e, r, s), want})
		}

		for _, sum := range []*affine{c.pointFrom(small(1), 1), c.pointFrom(last, -1)} {
			for _, s := range []*big.Int{small(1), last} {
				key := c.keyFor(sum, e, sum.x, s)
				add("in range", key, sum.x, s, valid)
				for _, other := range []*big.Int{small(0), small(1), last, c.n, plus(c.n, small(1)), minus(power(8*c.size), small(1))} {
					if other.Cmp(sum.x) != 0 {
						add("another r", key, other, s, invalid)
					}
					if other.Cmp(small(1)) != 0 && other.Cmp(last) != 0 {
						add("another s", key, sum.x, other, invalid)
					}
				}
			}
		}

		low := c.pointFrom(small(1), 1)
		key := c.keyFor(low, e, low.x, small(1))
		add("r plus n", key, plus(low.x, c.n), small(1), invalid)
		add("r plus p", c.keyFor(low, e, plus(low.x, c.p), small(1)), plus(low.x, c.p), small(1), invalid)
		add("r plus p, modulo n", c.keyFor(low, e, plus(low.x, c.p), small(1)), mod(plus(low.x, c.p), c.n), small(1), invalid)
		if c.isGOST {
			key = c.keyFor(low, e, low.x, small(0))
			add("s is zero", key, low.x, small(0), invalid)
			add("s is n", key, low.x, c.n, invalid)
		}

		for _, high := range []*affine{c.pointFrom(plus(c.n, small(1)), 1), c.pointFrom(minus(c.p, small(1)), -1)} {
			key = c.keyFor(high, e, high.x, small(7))
			add("x above n", key, minus(high.x, c.n), small(7), deferred)
			add("x above n and not reduced", key, high.x, small(7), invalid)
		}
		checkCases(t, v, nil, cases)
	})
}

func TestLimitsOfTheDigest(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		c := v.curve
		d, key := c.privateKey()
		nonce := newSource().below(c.n)
		r := mod(c.baseMultiple(nonce).x, c.n)
		var cases []testCase
		for _, e := range []*big.Int{small(0), small(1), minus(c.n, small(1)), c.n, plus(c.n, small(1)), minus(power(8*c.size), small(1))} {
			s := divide(plus(e, times(r, d)), nonce, c.n)
			want := valid
			if c.isGOST {
				reduced := mod(e, c.n)
				if reduced.Sign() == 0 {
					reduced = small(1) // RFC 7091 section 6.1, step 2
				}
				s = mod(plus(times(r, d), times(nonce, reduced)), c.n)
				if !c.isScalar(e) {
					want = deferred
				}
			}
			cases = append(cases,
				testCase{fmt.Sprintf("e = %x", e), c.claim(c.baseMultiple(d), e, r, s), want},
				testCase{fmt.Sprintf("e = %x and a wrong s", e), c.claim(c.baseMultiple(d), e, r, plus(s, small(1))), invalid})
		}
		checkCases(t, v, key, cases)
	})
}

// terms returns the multiples of a table's point that make up k.
func (f *field) terms(k *big.Int, width int) (terms []*big.Int) {
	r := recode(new(newNumber(k)), &f.order)
	for i := range f.digits(width) {
		index, negative := r.digit(i, f.digits(width), width)
		terms = append(terms, times(small((2*int(index)+1)*(1-2*int(negative))), power(i*width)))
	}
	return terms
}

func TestRecoding(t *testing.T) {
	for _, c := range curves {
		f := newField(c, interpreted("ifma", c))
		s := newSource()
		scalars := []*big.Int{small(0), minus(c.n, small(1)), minus(c.n, small(2))}
		for i := range 8 * c.size {
			scalars = append(scalars, power(i), minus(power(i), small(1)), s.below(c.n))
		}
		for _, k := range scalars {
			for _, width := range []int{keyWidth, tableWidth} {
				sum := new(big.Int)
				for i, term := range f.terms(k, width) {
					if term.CmpAbs(power((i+1)*width)) >= 0 {
						t.Fatalf("%s: digit %d of %x is too large", c.name, i, k)
					}
					sum.Add(sum, term)
				}
				if mod(sum, c.n).Cmp(k) != 0 {
					t.Fatalf("%s: the digits of %x add up to %x", c.name, k, sum)
				}
			}
		}
	}
}

// An addition of equal points gives x = z = 0, which satisfies x = r·z² for every r.
func TestEqualAndOppositePoints(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		c := v.curve
		s := newSource()
		d, key := c.privateKey()
		q := c.baseMultiple(d)
		u1 := s.below(c.n)
		var cases []testCase
		add := func(name string, u2 *big.Int, want verdict) {
			cases = append(cases,
				testCase{name, c.validWith(d, u1, u2), want},
				testCase{name + ", with a wrong r", c.claimWith(q, u1, u2, s.below(c.n)), invalid})
		}

		// u2 is chosen so that the sum so far is the generator's next entry, or its opposite.
		terms := v.terms(u1, tableWidth)
		added := new(big.Int)
		for row, term := range terms {
			add(fmt.Sprint("equal in row ", row), divide(minus(term, added), d, c.n), deferred)
			added.Add(added, term)
			want := deferred
			if row == len(terms)-1 {
				want = invalid // The whole sum is the point at infinity.
			}
			add(fmt.Sprint("opposite in row ", row), divide(minus(c.n, added), d, c.n), want)
		}
		// For some of these, the last addition of the key's multiples meets equal points.
		for u2 := 2; u2 < 2<<keyWidth; u2 += 4 {
			add(fmt.Sprint("u2 = ", u2), small(u2), allowed)
		}
		checkCases(t, v, key, cases)
	})
}

func TestKeysAtTheLimits(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		c := v.curve
		s := newSource()
		sign := func(key *affine) Claim {
			u1 := s.below(c.n)
			u2 := s.below(c.n)
			return c.claimWith(key, u1, u2, mod(c.sum(c.baseMultiple(u1), c.multiple(key, u2)).x, c.n))
		}
		keys := []*affine{
			c.pointFrom(small(0), 1),
			c.pointFrom(minus(c.p, small(1)), -1),
			c.pointFrom(minus(power(8*c.size-1), small(1)), -1),
			{c.gx, c.gy},
			{c.gx, minus(c.p, c.gy)},
		}
		// The Montgomery form of these has its limbs at their bounds.
		for len(keys) < 12 {
			x := divide(v.extremeLimbs(s), power(v.limbs*v.limbBits), c.p)
			if key := c.pointFrom(x, 1); key.x.Cmp(x) == 0 {
				keys = append(keys, key)
			}
		}
		var cases []testCase
		for _, key := range keys {
			good := sign(key)
			opposite := good
			opposite.Key = c.encodePoint(key.x, minus(c.p, key.y))
			cases = append(cases, testCase{"the key", good, valid}, testCase{"the opposite key", opposite, invalid})
		}
		checkCases(t, v, nil, cases)

		unreduced := sign(keys[0])
		unreduced.Key = c.encodePoint(plus(keys[0].x, c.p), keys[0].y)
		checkCases(t, v, unreduced.Key, []testCase{{"x plus p", unreduced, invalid}})
	})
}

// The formulas do not use b, so they also "work" for a key off the curve. These claims have
// the r that they arrive at.
func TestKeysOffTheCurve(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		c := v.curve
		s := newSource()
		key := &affine{s.below(c.p), s.below(c.p)}
		u1 := s.below(c.n)
		sum := c.multiple(key, small(12345))
		for _, term := range v.terms(u1, tableWidth) {
			sum = c.sum(sum, c.baseMultiple(term))
		}
		claim := c.claimWith(key, u1, small(12345), sum.x)
		checkCases(t, v, claim.Key, []testCase{{"off the curve", claim, invalid}})
		if v.keyTable(claim.Key) != nil {
			t.Error("a key off the curve has a table")
		}
		claim.Key = make([]byte, 2*c.size)
		checkCases(t, v, claim.Key, []testCase{{"zeros", claim, invalid}})
	})
}

func TestMalformedClaims(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		c := v.curve
		s := newSource()
		d, key := c.privateKey()
		good := c.randomValid(s, d)
		for !c.isGOST && good.Signature[4] != 0 { // until r needs a leading zero
			good = c.randomValid(s, d)
		}
		signature := good.Signature
		signatures := map[string][]byte{
			"empty":           nil,
			"short":           signature[:len(signature)-1],
			"a trailing byte": slices.Concat(signature, []byte{0}),
			"a leading byte":  slices.Concat([]byte{0}, signature),
		}
		if !c.isGOST {
			length := signature[1]
			signatures["a long length"] = slices.Concat([]byte{0x30, 0x81}, signature[1:])
			signatures["a third element"] = slices.Concat([]byte{0x30, length + 2}, signature[2:], []byte{5, 0})
			signatures["a padded r"] = slices.Concat([]byte{0x30, length + 1, 2, signature[3] + 1, 0}, signature[4:])
			signatures["a negative r"] = slices.Concat([]byte{0x30, length - 1, 2, signature[3] - 1}, signature[5:])
		}
		cases := []testCase{
			{"well formed", good, valid},
			{"nothing", Claim{}, invalid},
			{"a short key", Claim{key[1:], good.Digest, signature}, invalid},
			{"a long key", Claim{slices.Concat(key, []byte{0}), good.Digest, signature}, invalid},
			{"a long digest", Claim{key, slices.Concat([]byte{0}, good.Digest), signature}, invalid},
		}
		for name, malformed := range signatures {
			cases = append(cases, testCase{name, Claim{key, good.Digest, malformed}, invalid})
		}
		checkCases(t, v, key, cases)
		checkCases(t, v, key, nil)
	})
}

func TestATableServesOnlyItsKey(t *testing.T) {
	for _, c := range curves {
		if Instructions() == "" {
			t.Skip("the interpreter is too slow for this test")
		}
		s := newSource()
		var claims []Claim
		for range maxKeyTables + 2 {
			claims = append(claims, c.randomValid(s, s.below(c.n)))
		}
		// The first key made this signature, but the claim names the second.
		claims = append(claims, Claim{claims[1].Key, claims[0].Digest, claims[0].Signature})
		for _, i := range []int{0, 1, 2, 3, 4, 5, 4, 0} {
			want := make([]bool, len(claims))
			want[i] = true
			if got := c.VerifyOneKey(claims[i].Key, claims); !slices.Equal(got, want) {
				t.Errorf("%s, key %d: got %v", c.name, i, got)
			}
		}
		if n := len(c.fastest().keyTables); n != maxKeyTables {
			t.Errorf("%s: %d tables are kept", c.name, n)
		}
	}
}

func TestEveryEntryOfATable(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		c := v.curve
		radix := power(v.limbs * v.limbBits)
		equal := func(limbs []uint64, want *big.Int) bool {
			got := new(big.Int)
			for _, limb := range slices.Backward(limbs) {
				got.Lsh(got, uint(v.limbBits))
				got.Add(got, new(big.Int).SetUint64(limb))
			}
			return mod(minus(got, times(want, radix)), c.p).Sign() == 0
		}
		for row := range v.digits(tableWidth) {
			want := c.baseMultiple(power(row * tableWidth))
			step := c.sum(want, want)
			for index := range rowLength {
				if x, y := v.entry(v.generator, v.offset(row, index)); !equal(x, want.x) || !equal(y, want.y) {
					t.Fatalf("entry %d of row %d is wrong", index, row)
				}
				want = c.sum(want, step)
			}
		}
	})
}

func TestTheVariableTurnsItOff(t *testing.T) {
	c := P256()
	d, key := c.privateKey()
	claims := []Claim{c.randomValid(newSource(), d)}
	for value, want := range map[string]bool{"": len(supported) > 0, "1": false} {
		t.Setenv("DLMSCA_NO_BULK_VERIFY", value)
		if c.Verify(claims)[0] != want || c.VerifyOneKey(key, claims)[0] != want || (Instructions() != "") != want {
			t.Errorf("with the value %q, want %v", value, want)
		}
	}
}

func FuzzP256(f *testing.F) { fuzzVerify(f, P256()) }
func FuzzP384(f *testing.F) { fuzzVerify(f, P384()) }
func FuzzGOST(f *testing.F) { fuzzVerify(f, GOST()) }

// fuzzVerify lets the fuzzer choose the scalars of valid claims, and then damage the claims.
func fuzzVerify(f *testing.F, c *Curve) {
	f.Add([]byte{1}, []byte{1}, []byte{1}, []byte{}, uint16(0))
	f.Add(c.gx.Bytes(), c.gy.Bytes(), c.b.Bytes(), []byte{1}, uint16(100))
	f.Add(minus(c.n, small(2)).Bytes(), minus(c.n, small(1)).Bytes(), c.p.Bytes(), []byte{0x80, 0, 1}, uint16(7))
	tableD, tableKey := c.privateKey()
	for _, v := range implementations() { // The tables must not count against an input's time limit.
		if v.curve == c {
			v.keyTable(tableKey)
		}
	}
	f.Fuzz(func(t *testing.T, dBytes, u1Bytes, u2Bytes, damage []byte, offset uint16) {
		scalar := func(encoded []byte) *big.Int {
			return plus(mod(new(big.Int).SetBytes(encoded), minus(c.n, small(1))), small(1))
		}
		xor := func(encoded []byte) []byte {
			encoded = slices.Clone(encoded)
			for i, b := range damage {
				encoded[(int(offset)+i)%len(encoded)] ^= b
			}
			return encoded
		}
		var claims []Claim
		for _, d := range []*big.Int{scalar(dBytes), tableD} {
			good := c.validWith(d, scalar(u1Bytes), scalar(u2Bytes))
			claims = append(claims, good,
				Claim{xor(good.Key), good.Digest, good.Signature},
				Claim{good.Key, xor(good.Digest), good.Signature},
				Claim{good.Key, good.Digest, xor(good.Signature)})
		}
		turn := int(offset) % lanes
		claims = slices.Concat(claims[turn:], claims[:turn])
		var want []bool
		for _, claim := range claims {
			want = append(want, c.ordinary(claim))
		}
		for _, v := range implementations() {
			// The interpreter is slow, so it gets only some of the inputs.
			if v.curve != c || v.isInterpreted() && offset%32 != 0 {
				continue
			}
			for _, proven := range [][]bool{v.verify(claims, nil), v.verifyOneKey(tableKey, claims)} {
				for i, claim := range claims {
					if proven[i] && !want[i] {
						t.Fatalf("%s accepts %x, which the ordinary verifier refuses", v.name, claim)
					}
				}
			}
		}
	})
}

// BenchmarkVerify gives the time for one signature, when 64 are verified at a time.
func BenchmarkVerify(b *testing.B) {
	for _, c := range curves {
		s := newSource()
		d, key := c.privateKey()
		var claims []Claim
		for range 1024 { // enough that the tables' entries are not all in the nearest cache
			claims = append(claims, c.randomValid(s, d))
		}
		next := 0
		run := func(name string, verify func([]Claim)) {
			b.Run(c.name+"/"+name, func(b *testing.B) {
				for i := 0; i < b.N; i += 64 {
					next = (next + 64) % len(claims)
					verify(claims[next:][:64])
				}
			})
		}
		run("ordinary", func(some []Claim) {
			for _, claim := range some {
				c.ordinary(claim)
			}
		})
		for _, set := range supported {
			v := newVerifier(c, set.routines[c.name])
			v.keyTable(key)
			run(set.name, func(some []Claim) { v.verify(some, nil) })
			run(set.name+"-table", func(some []Claim) { v.verifyOneKey(key, some) })
		}
	}
}
