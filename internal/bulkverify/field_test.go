package bulkverify

import (
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
)

// A fieldOperation is one routine, with its definition in math/big.
type fieldOperation struct {
	name string
	run  func(z, x, y *vector)
	want func(x, y *big.Int) *big.Int
}

func (f *field) operations() []fieldOperation {
	rInverse := divide(small(1), power(f.limbs*f.limbBits), f.curve.p)
	mul := func(x, y *big.Int) *big.Int { return times(times(x, y), rInverse) }
	combine := func(a, b int) func(x, y *big.Int) *big.Int {
		return func(x, y *big.Int) *big.Int { return plus(times(small(a), x), times(small(b), y)) }
	}
	return []fieldOperation{
		{"mul", f.mul, mul},
		{"square", func(z, x, _ *vector) { f.square(z, x) }, func(x, _ *big.Int) *big.Int { return mul(x, x) }},
		{"add", f.add, combine(1, 1)},
		{"sub", f.sub, combine(1, -1)},
		{"twiceAdd", f.twiceAdd, combine(2, 1)},
		{"subTwice", f.subTwice, combine(1, -2)},
		{"fourSub", f.fourSub, combine(4, -1)},
		{"subEight", f.subEight, combine(1, -8)},
	}
}

// limit is the first number that the invariant does not allow.
func (f *field) limit() *big.Int { return power(8*f.curve.size + 1) }

// A sample is the input of one call.
type sample struct {
	x, y       vector
	xBig, yBig [lanes]*big.Int
}

func (f *field) newSamples(pairs [][2]*big.Int) (samples []*sample) {
	for some := range slices.Chunk(pairs, lanes) {
		s := new(sample)
		for lane := range lanes {
			s.xBig[lane] = some[lane%len(some)][0]
			s.yBig[lane] = some[lane%len(some)][1]
			f.setLane(&s.x, lane, new(newNumber(s.xBig[lane])))
			f.setLane(&s.y, lane, new(newNumber(s.yBig[lane])))
		}
		samples = append(samples, s)
	}
	return samples
}

// samples returns random numbers, numbers whose limbs are at their bounds, and all pairs
// of the numbers around each boundary.
func (f *field) samples() []*sample {
	s := newSource()
	var pairs [][2]*big.Int
	for range 64 {
		pairs = append(pairs, [2]*big.Int{s.below(f.limit()), s.below(f.limit())})
	}
	for range 512 {
		pairs = append(pairs, [2]*big.Int{f.extremeLimbs(s), f.extremeLimbs(s)})
	}
	k := 8 * f.curve.size
	edges := []*big.Int{small(0), small(1), minus(f.limit(), small(1))}
	// The estimate of q changes at the halves of 2^k, and sees only the top limb.
	topLimb := power((f.limbs - 1) * f.limbBits)
	for _, boundary := range []*big.Int{
		f.curve.p, plus(f.curve.p, f.curve.p), power(k - 1), power(k), times(small(3), power(k-1)),
		topLimb, minus(f.limit(), topLimb), plus(power(k-1), topLimb), power(f.limbBits),
	} {
		edges = append(edges, minus(boundary, small(1)), boundary, plus(boundary, small(1)))
	}
	for _, x := range edges {
		for _, y := range edges {
			pairs = append(pairs, [2]*big.Int{x, y})
		}
	}
	return f.newSamples(pairs)
}

func (f *field) extremeLimbs(s source) *big.Int {
	largest := 1<<f.limbBits - int64(1)
	choices := []int64{0, 0, 1, largest/2 + 1, largest - 1, largest, largest, largest}
	x := new(big.Int)
	for range f.limbs {
		x.Lsh(x, uint(f.limbBits))
		x.Add(x, big.NewInt(choices[s.IntN(len(choices))]))
	}
	return mod(x, f.limit())
}

// firstError checks the result, the invariant, and that z may be x or y.
func (f *field) firstError(op fieldOperation, samples []*sample) error {
	for _, s := range samples {
		var z vector
		op.run(&z, &s.x, &s.y)
		for lane := range lanes {
			got := new(big.Int)
			for i := f.limbs - 1; i >= 0; i-- {
				if z[i][lane]>>f.limbBits != 0 {
					return fmt.Errorf("%s(%x, %x): limb %d is %x", op.name, s.xBig[lane], s.yBig[lane], i, z[i][lane])
				}
				got.Lsh(got, uint(f.limbBits))
				got.Add(got, new(big.Int).SetUint64(z[i][lane]))
			}
			want := mod(op.want(s.xBig[lane], s.yBig[lane]), f.curve.p)
			if got.Cmp(f.limit()) >= 0 || mod(got, f.curve.p).Cmp(want) != 0 {
				return fmt.Errorf("%s(%x, %x) = %x, want %x", op.name, s.xBig[lane], s.yBig[lane], got, want)
			}
			if f.isZero(&z, lane) != (want.Sign() == 0) {
				return fmt.Errorf("isZero is wrong for %x", got)
			}
		}
		x := s.x
		y := s.y
		op.run(&x, &x, &s.y)
		op.run(&y, &s.x, &y)
		if x != z || y != z {
			return fmt.Errorf("%s gives another result in place", op.name)
		}
	}
	return nil
}

func TestFieldAgreesWithMathBig(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		samples := v.samples()
		for _, op := range v.operations() {
			if err := v.firstError(op, samples); err != nil {
				t.Error(err)
			}
		}
	})
}

func TestIsZero(t *testing.T) {
	eachImplementation(t, func(t *testing.T, v *verifier) {
		var x vector
		for multiple := range 3 {
			zero := times(small(multiple), v.curve.p)
			v.setLane(&x, 3, new(newNumber(zero)))
			if !v.isZero(&x, 3) {
				t.Errorf("%d·p is not zero", multiple)
			}
			for bit := range 8*v.curve.size + 1 {
				v.setLane(&x, 3, new(newNumber(new(big.Int).Xor(zero, power(bit)))))
				if v.isZero(&x, 3) {
					t.Errorf("%d·p with bit %d flipped is zero", multiple, bit)
				}
			}
		}
	})
}

func TestInterpreterAgreesWithTheProcessor(t *testing.T) {
	if len(supported) == 0 {
		t.Skip("this processor or build runs none of the routines")
	}
	for _, set := range supported {
		for _, c := range curves {
			native := newField(c, set.routines[c.name])
			samples := native.samples()[:80]
			for i, op := range newField(c, interpreted(set.name, c)).operations() {
				run := native.operations()[i].run
				for _, s := range samples {
					var got, want vector
					op.run(&got, &s.x, &s.y)
					run(&want, &s.x, &s.y)
					if got != want {
						t.Fatalf("%s %s %s: the interpreter gives %x, and the processor %x", set.name, c.name, op.name, got, want)
					}
				}
			}
		}
	}
}

// faults returns wrong versions of an instruction.
func faults(in instruction) map[string]instruction {
	all := map[string]instruction{}
	omitted := in
	omitted.run = func(_, _, _ *word) {}
	all["omitted"] = omitted

	// This one is like a carry that is lost once in a while.
	rare := in
	rare.run = func(d, a, b *word) {
		in.run(d, a, b)
		for lane := range d {
			if d[lane]>>3&3 == 0 {
				d[lane] ^= 1
			}
		}
	}
	if strings.HasPrefix(in.line, "VPAND") || strings.HasPrefix(in.line, "VPSRLQ $29") || strings.HasPrefix(in.line, "VPSRLQ $52") {
		all["sometimes off by one"] = rare
	}
	if in.a.kind == inParameter && in.a.limb > 0 {
		wrongLimb := in
		wrongLimb.a.limb--
		all["reading the wrong limb"] = wrongLimb
	}
	return all
}

// This shows that the samples are good enough: they expose a fault in any one instruction.
func TestPlantedFaultsAreFound(t *testing.T) {
	for set := range limbBits {
		for _, c := range curves {
			t.Run(c.name+"/"+set, func(t *testing.T) {
				t.Parallel()
				f := newField(c, interpreted(set, c))
				samples := f.samples()
				for _, op := range f.operations() {
					faulty := slices.Clone(programs()[strings.ToLower(set+c.name+op.name)])
					if len(faulty) < 4*f.limbs {
						t.Fatalf("%s has only %d instructions", op.name, len(faulty))
					}
					op.run = faulty.run
					for i, correct := range faulty {
						for fault, wrong := range faults(correct) {
							faulty[i] = wrong
							if f.firstError(op, samples) == nil {
								t.Errorf("%s passes with instruction %d (%s) %s", op.name, i, correct.line, fault)
							}
						}
						faulty[i] = correct
					}
				}
			})
		}
	}
}

func FuzzField(f *testing.F) {
	f.Add([]byte{}, []byte{1})
	f.Add(slices.Repeat([]byte{0xFF}, 49), slices.Repeat([]byte{0xFF}, 49))
	for _, c := range curves {
		f.Add(c.p.Bytes(), c.gx.Bytes())
	}
	all := implementations()
	f.Fuzz(func(t *testing.T, xBytes, yBytes []byte) {
		for _, v := range all {
			x := mod(new(big.Int).SetBytes(xBytes), v.limit())
			y := mod(new(big.Int).SetBytes(yBytes), v.limit())
			notX := minus(v.limit(), plus(x, small(1)))
			notY := minus(v.limit(), plus(y, small(1)))
			samples := v.newSamples([][2]*big.Int{{x, y}, {y, x}, {notX, y}, {y, notX}, {x, notY}, {notY, x}, {notX, notY}, {x, x}})
			for _, op := range v.operations() {
				if err := v.firstError(op, samples); err != nil {
					t.Fatalf("%s: %v", v.name, err)
				}
			}
		}
	})
}
