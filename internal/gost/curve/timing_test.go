//go:build timing

package curve

import (
	"flag"
	"math"
	"runtime"
	"slices"
	"testing"
	"time"
)

// This check follows Reparaz, Balasch and Verbauwhede, "Dude, is my code
// constant time?" (2017): time two classes of secret in random order, and
// compare them with Welch's t-test. It can show a leak, but not prove that
// there is none. Run it by hand:
//
//	go test -tags timing -run Timing -v ./internal/gost/curve

var samples = flag.Int("samples", 100000, "timings for each case")

// leakThreshold is the |t| above which the classes differ beyond doubt.
const leakThreshold = 10

// Each class turns a uniform secret into one of its own.
var (
	// Nearly every digit is zero.
	sparse = func(scalar) scalar { return scalar{limbs{1}} }
	// The top byte is zero: knowing that of enough nonces reveals the key.
	short = func(k scalar) scalar { k.v[3] >>= 8; return k }
)

// mulLeaky is table.mul with one deliberate fault: it skips digits that are
// zero.
func (t *table) mulLeaky(k *scalar) (p point) {
	for i, d := range k.tableDigits() {
		if d != 0 {
			p.addDigit(t[i][:], int64(d))
		}
	}
	return p
}

func TestTiming(t *testing.T) {
	key, peer := must(GenerateKey()), must(GenerateKey()).Public()
	digest, nonce := key.Bytes(), must(GenerateKey()).d
	cases := []struct {
		name  string
		leaks bool
		run   func(secret *scalar)
	}{
		{"nonce", false, func(k *scalar) { key.signWithNonce(digest, k) }},
		{"key", false, func(d *scalar) { (&PrivateKey{d: d}).signWithNonce(digest, nonce) }},
		{"vko", false, func(d *scalar) { must((&PrivateKey{d: d}).VKO(peer, []byte{1})) }},
		{"leaky", true, func(k *scalar) { p := generatorTable().mulLeaky(k); p.affine() }},
	}
	bothWays(t, func(t *testing.T) {
		for _, c := range cases {
			sparseT, shortT := measure(c.run, sparse), measure(c.run, short)
			t.Logf("%-5s |t| = %6.1f for sparse secrets, %6.1f for short ones", c.name, sparseT, shortT)
			if c.leaks && min(sparseT, shortT) < leakThreshold {
				t.Errorf("%s: the planted leak went unseen; use a quieter machine or more -samples", c.name)
			}
			if !c.leaks && max(sparseT, shortT) >= leakThreshold {
				t.Errorf("%s: the time depends on the secret", c.name)
			}
		}
	})
}

// measure returns the largest |t| between a class and uniform secrets.
func measure(run func(*scalar), class func(scalar) scalar) float64 {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	s := newSource()
	secrets, inClass, times := make([]scalar, *samples), make([]int, *samples), make([]float64, *samples)
	for i := range secrets {
		secrets[i], inClass[i] = reduced(s.uniform()), s.IntN(2)
		if inClass[i] == 1 {
			secrets[i] = class(secrets[i])
		}
	}
	for i := range secrets {
		start := time.Now()
		run(&secrets[i])
		times[i] = float64(time.Since(start))
	}

	// Interruptions add a long tail that would hide a leak, so crop it.
	sorted := slices.Sorted(slices.Values(times))
	var worst float64
	for _, percentile := range []int{25, 50, 75, 90, 99} {
		var classes [2]moments
		for i, d := range times {
			if d <= sorted[len(sorted)*percentile/100] {
				classes[inClass[i]].add(d)
			}
		}
		a, b := &classes[0], &classes[1]
		if a.n > 1 && b.n > 1 {
			worst = max(worst, math.Abs(a.mean-b.mean)/math.Sqrt(a.varianceOfMean()+b.varianceOfMean()))
		}
	}
	return worst
}

type moments struct{ n, mean, squares float64 }

func (m *moments) add(x float64) {
	m.n++
	before := x - m.mean
	m.mean += before / m.n
	m.squares += before * (x - m.mean)
}

func (m *moments) varianceOfMean() float64 { return m.squares / (m.n - 1) / m.n }
