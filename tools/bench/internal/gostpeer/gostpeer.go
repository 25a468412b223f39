// Package gostpeer measures signing and verification on paramSetB, on one core,
// by dlmsca and by OpenSSL's GOST engine.
//
// The openssl program cannot time GOST, nor sign twice in one run, so Measure
// compiles a small C program against libcrypto. Both sides then time a loop
// over a ready digest from inside: start-up and hashing count for neither.
package gostpeer

import (
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/dlmsca/dlmsca/internal/gost/curve"
)

//go:embed c/rates.c
var source []byte

// ErrUnavailable is wrapped by the error of a machine that cannot time the
// engine.
var ErrUnavailable = errors.New("timing OpenSSL's GOST engine needs cc, libssl-dev and libengine-gost-openssl")

// Rates are operations per second.
type Rates struct{ Sign, Verify float64 }

func (r *Rates) keepBest(o Rates) {
	r.Sign = max(r.Sign, o.Sign)
	r.Verify = max(r.Verify, o.Verify)
}

// A Result holds each side's best round. Our verification starts from the
// bytes of a key without a table, and includes validating it.
type Result struct{ Ours, Engine Rates }

const (
	rounds = 5
	// samples distinct signatures keep the branch predictor from learning one.
	samples = 256
)

// Measure lets the two sides take turns, for about total in all.
func Measure(ctx context.Context, total time.Duration) (Result, error) {
	dir, err := os.MkdirTemp("", "gostpeer")
	if err != nil {
		return Result{}, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	program := filepath.Join(dir, "rates")
	compile := exec.CommandContext(ctx, "cc", "-O2", "-o", program, "-x", "c", "-", "-lcrypto")
	compile.Stdin = bytes.NewReader(source)
	if out, err := compile.CombinedOutput(); err != nil {
		return Result{}, unavailable(ctx, err, out)
	}

	var best Result
	each := total / (4 * rounds)
	for range rounds {
		out, err := exec.CommandContext(ctx, program, fmt.Sprint(each.Seconds())).CombinedOutput()
		if err != nil {
			return Result{}, unavailable(ctx, err, out)
		}
		var engine Rates
		if _, err := fmt.Fscan(bytes.NewReader(out), &engine.Sign, &engine.Verify); err != nil {
			return Result{}, fmt.Errorf("the engine's rates read %q: %w", out, err)
		}
		ours, err := measureOurs(each)
		if err != nil {
			return Result{}, err
		}
		best.Engine.keepBest(engine)
		best.Ours.keepBest(ours)
	}
	return best, nil
}

func unavailable(ctx context.Context, err error, output []byte) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return fmt.Errorf("%w: %w\n%s", ErrUnavailable, err, bytes.TrimSpace(output))
}

func measureOurs(each time.Duration) (r Rates, err error) {
	key, err := curve.GenerateKey()
	if err != nil {
		return r, err
	}
	digest := []byte("thirty-two bytes to stand in for")
	xy := key.Public().Bytes()
	var sigs [samples][]byte
	r.Sign, err = rate(each, func(i int) (err error) {
		sigs[i], err = key.Sign(digest)
		return err
	})
	if err != nil {
		return r, err
	}
	r.Verify, err = rate(each, func(i int) error {
		public, err := curve.NewPublicKey(curve.ParamSetB(), xy)
		if err == nil && !public.Verify(digest, sigs[i]) {
			return errors.New("our own signature does not verify")
		}
		return err
	})
	return r, err
}

// rate repeats op for d, and at least once for each sample.
func rate(d time.Duration, op func(sample int) error) (float64, error) {
	start := time.Now()
	n := 0
	for ; time.Since(start) < d || n < samples; n++ {
		if err := op(n % samples); err != nil {
			return 0, err
		}
	}
	return float64(n) / time.Since(start).Seconds(), nil
}
