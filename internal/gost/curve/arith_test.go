package curve

import (
	"math/big"
	"math/rand/v2"
	"testing"
)

// bothWays runs a test on the assembly, where there is any, and on pure Go.
func bothWays(t *testing.T, test func(*testing.T)) {
	if useAssembly {
		t.Run("assembly", test)
		useAssembly = false
		defer func() { useAssembly = true }()
	}
	t.Run("go", test)
}

func toBig(v limbs) *big.Int { return fromLittleEndian(v.appendTo(nil)) }

func power(n uint) *big.Int { return new(big.Int).Lsh(big.NewInt(1), n) }

// edges returns the 256-bit numbers near those at which a carry, a borrow or a
// reduction changes.
func edges() (values []limbs) {
	p, q := paramSetB.p, paramSetB.q
	for _, centre := range []*big.Int{
		new(big.Int), big.NewInt(wrap), big.NewInt(2 * wrap), toBig(orderWrap),
		power(64), power(128), power(192), power(252), power(255), power(256),
		p, q, minus(p, q), minus(p, big.NewInt(wrap)), new(big.Int).Rsh(p, 1), new(big.Int).Rsh(q, 1),
		new(big.Int).Sqrt(p), new(big.Int).Div(power(256), big.NewInt(wrap)),
	} {
		for offset := int64(-2); offset <= 2; offset++ {
			if n := plus(centre, big.NewInt(offset)); n.Sign() >= 0 && n.BitLen() <= 256 {
				values = append(values, constant(n))
			}
		}
	}
	return values
}

// A source draws seeded test values.
type source struct{ *rand.Rand }

func newSource() source { return source{rand.New(rand.NewPCG(7091, 9215))} }

func (s source) uniform() limbs { return limbs{s.Uint64(), s.Uint64(), s.Uint64(), s.Uint64()} }

// awkward draws limbs that are often nearly empty or nearly full: uniform ones
// would reach the rare carries once in 2⁶⁴ tries.
func (s source) awkward() (v limbs) {
	for i := range v {
		v[i] = [...]uint64{0, 1<<64 - 1, s.Uint64N(2 * wrap), -s.Uint64N(2 * wrap), 1 << s.UintN(64), s.Uint64()}[s.IntN(6)]
	}
	return v
}

func (s source) values(n int) []limbs {
	values := edges()
	for range n {
		values = append(values, s.uniform(), s.awkward())
	}
	return values
}

func forPairs(f func(x, y limbs)) {
	values := edges()
	for _, x := range values {
		for _, y := range values {
			f(x, y)
		}
	}
	s := newSource()
	for range 10000 {
		f(s.awkward(), s.awkward())
		f(s.uniform(), s.awkward())
	}
}

func inverseOrZero(x, m *big.Int) *big.Int {
	if inverse := new(big.Int).ModInverse(x, m); inverse != nil {
		return inverse
	}
	return new(big.Int)
}

func TestFieldAgreesWithBig(t *testing.T) {
	p := paramSetB.p
	half := inverseOrZero(big.NewInt(2), p)
	bothWays(t, func(t *testing.T) {
		forPairs(func(xv, yv limbs) {
			x, y, a, b := element{xv}, element{yv}, toBig(xv), toBig(yv)
			// The result overlaps the first operand.
			check := func(name string, op func(z *element), want *big.Int) {
				z := x
				op(&z)
				if want.Mod(want, p); toBig(z.canonical()).Cmp(want) != 0 || (z.isZero() != 0) != (want.Sign() == 0) {
					t.Fatalf("%s(%x, %x) = %x, want %x", name, a, b, toBig(z.v), want)
				}
			}
			check("add", func(z *element) { z.add(z, &y) }, plus(a, b))
			check("sub", func(z *element) { z.sub(z, &y) }, minus(a, b))
			check("mul", func(z *element) { z.mul(z, &y) }, new(big.Int).Mul(a, b))
			check("square", func(z *element) { z.square(z) }, new(big.Int).Mul(a, a))
			check("negate", func(z *element) { z.negate(z) }, new(big.Int).Neg(a))
			check("half", func(z *element) { z.half(z) }, new(big.Int).Mul(a, half))
		})
	})
}

func TestScalarsAgreeWithBig(t *testing.T) {
	forPairs(func(xv, yv limbs) {
		x, y, a, b := reduced(xv), reduced(yv), toBig(xv), toBig(yv)
		check := func(name string, op func(z *scalar), want *big.Int) {
			z := x
			if op(&z); toBig(z.v).Cmp(want.Mod(want, paramSetB.q)) != 0 {
				t.Fatalf("%s(%x, %x) = %x, want %x", name, a, b, toBig(z.v), want)
			}
		}
		check("add", func(z *scalar) { z.add(z, &y) }, plus(a, b))
		check("mul", func(z *scalar) { z.mul(z, &y) }, new(big.Int).Mul(a, b))
		check("negate", func(z *scalar) { z.negate(z) }, new(big.Int).Neg(a))
		check("setWide", func(z *scalar) { z.setWide(xv, yv) }, plus(a, new(big.Int).Lsh(b, 256)))
	})
}

func TestInversionAgreesWithBig(t *testing.T) {
	values := newSource().values(5000)
	for i := range uint(256) {
		values = append(values, constant(power(i)), constant(minus(paramSetB.p, power(i))), constant(minus(paramSetB.q, power(i))))
	}
	for _, v := range values {
		x, k := element{v}, reduced(v)
		if x.invert(&x); toBig(x.canonical()).Cmp(inverseOrZero(toBig(v), paramSetB.p)) != 0 {
			t.Fatalf("1/%x mod p is not %x", toBig(v), toBig(x.v))
		}
		if k.invert(&k); toBig(k.v).Cmp(inverseOrZero(toBig(v), paramSetB.q)) != 0 {
			t.Fatalf("1/%x mod q is not %x", toBig(v), toBig(k.v))
		}
	}
}

// The formulas are polynomials, so any coordinates serve to compare the two
// implementations, and these reach carries that points of the curve do not.
func TestFormulasAgreeWithPureGo(t *testing.T) {
	s, values := newSource(), edges()
	draw := func() element {
		return element{[...]limbs{s.awkward(), values[s.IntN(len(values))], one.v}[s.IntN(3)]}
	}
	for range 100000 {
		p, a := point{draw(), draw(), draw()}, affine{draw(), draw()}
		doubled, sum, wantDoubled, wantSum := p, p, p, p
		doubled.double()
		sum.addDistinct(&a)

		was := useAssembly
		useAssembly = false
		wantDoubled.doubleGo()
		wantSum.addDistinctGo(&a)
		useAssembly = was
		if doubled != wantDoubled || sum != wantSum {
			t.Fatalf("p = %x, a = %x:\n2p = %x\nwant %x\np+a = %x\nwant %x", p, a, doubled, wantDoubled, sum, wantSum)
		}
	}
}

func TestLookup(t *testing.T) {
	row := generatorTable()[3][:]
	bothWays(t, func(t *testing.T) {
		for n, want := range append([]affine{{}}, row...) {
			got := generator
			if got.lookup(row, uint64(n)); got != want {
				t.Errorf("entry %d is %x, want %x", n, got, want)
			}
		}
	})
}

func samePoint(p point, want bigPoint) bool {
	if infinite := want.z.Sign() == 0; infinite || p.z.isZero() != 0 {
		return infinite && p.z.isZero() != 0
	}
	a := p.affine()
	x, y := paramSetB.affine(want)
	return toBig(a.x.canonical()).Cmp(x) == 0 && toBig(a.y.canonical()).Cmp(y) == 0
}

func TestMultiplicationAgreesWithBig(t *testing.T) {
	s := newSource()
	values := s.values(30)
	for i := range int64(70) {
		// Signed digits meet a doubling just below q, if anywhere.
		values = append(values, limbs{uint64(i)}, constant(minus(paramSetB.q, big.NewInt(i))))
	}
	for _, digit := range []int64{63, 64, 65} {
		n := new(big.Int)
		for range tableRows - 1 {
			n = plus(times(128, n), big.NewInt(digit))
		}
		values = append(values, constant(n), constant(plus(n, times(15, power(252)))))
	}
	secret := reduced(s.uniform())
	other := generatorTable().mul(&secret)

	for _, a := range []affine{generator, other.affine()} {
		want := make([]bigPoint, len(values))
		for i, v := range values {
			want[i] = paramSetB.combine(new(big.Int), toBig(v), paramSetB.decode(a.encode()))
		}
		bothWays(t, func(t *testing.T) {
			table := newTable(a)
			for i, v := range values {
				k := reduced(v)
				var sum point
				table.addMulPublic(&sum, &k)
				for name, got := range map[string]point{
					"affine.mul": a.mul(&k), "affine.mulPublic": a.mulPublic(&k), "table.mul": table.mul(&k), "table.addMulPublic": sum,
				} {
					if !samePoint(got, want[i]) {
						t.Fatalf("%s is wrong for %x times %x", name, toBig(v), a)
					}
				}
			}
		})
	}
}

// A forger chooses the key and the signature, so verification can meet a
// doubling, an inverse and infinity.
func TestPublicAdditionIsComplete(t *testing.T) {
	bothWays(t, func(t *testing.T) {
		for m := int64(-130); m <= 130; m++ {
			for _, n := range []int64{m, -m, 1, -1} {
				u, v := big.NewInt(m), big.NewInt(n)
				first, second := scalar{constant(u.Mod(u, paramSetB.q))}, scalar{constant(v.Mod(v, paramSetB.q))}
				sum := generator.mulPublic(&first)
				generatorTable().addMulPublic(&sum, &second)
				want := paramSetB.combine(big.NewInt(max(m+n, -m-n)), new(big.Int), paramSetB.base())
				if m+n < 0 {
					want.y = minus(paramSetB.p, want.y)
				}
				if !samePoint(sum, want) {
					t.Fatalf("%dG + %dG is wrong", m, n)
				}
			}
		}
	})
}
