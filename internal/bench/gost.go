package main

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"time"

	"github.com/dlmsca/dlmsca/internal/gost/curve"
)

//go:embed testdata/gost_speed.c
var gostSpeedSource []byte

// gostRates are operations a second, one sample a round.
type gostRates struct{ sign, verify []float64 }

func gostBenchmark(b *bench) error {
	dir, err := b.folder()
	if err != nil {
		return err
	}
	err = errors.Join(os.WriteFile(filepath.Join(dir, "peer.c"), gostSpeedSource, 0o600),
		os.WriteFile(filepath.Join(dir, "openssl.cnf"), []byte(gostEngine), 0o600))
	if err != nil {
		return err
	}
	if _, err := b.run(b.command(dir, "cc", "-O2", "-o", "peer", "peer.c", "-lcrypto")); err != nil {
		return fmt.Errorf("the peer needs a C compiler and OpenSSL's headers (libssl-dev): %w", err)
	}
	var ours, theirs gostRates
	for range b.rounds {
		if err := errors.Join(ours.measureOurs(b.requests), theirs.measureEngine(b, dir)); err != nil {
			return err
		}
	}
	b.table(fmt.Sprintf("GOST R 34.10-2012 on paramSetB, operations a second on one core, median of %d", b.rounds),
		"Operation", "dlmsca", "OpenSSL's engine", "Ratio")
	row := func(name string, ours, theirs float64) {
		b.row(name, number(ours), number(theirs), times(ours, theirs))
	}
	row("Sign", median(ours.sign), median(theirs.sign))
	row("Verify", median(ours.verify), median(theirs.verify))
	return nil
}

// measureOurs verifies without a table for the key, as for a request.
func (r *gostRates) measureOurs(n int) error {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // the garbage collector too
	key, err := curve.GenerateKey()
	if err != nil {
		return err
	}
	digest, signatures := []byte("any thirty-two bytes will do...."), make([][]byte, n)
	start := time.Now()
	for i := range signatures {
		if signatures[i], err = key.Sign(digest); err != nil {
			return err
		}
	}
	r.sign = append(r.sign, rate(n, time.Since(start)))
	start = time.Now()
	for _, signature := range signatures {
		if !key.Public().Verify(digest, signature) {
			return errors.New("a signature does not verify")
		}
	}
	r.verify = append(r.verify, rate(n, time.Since(start)))
	return nil
}

func (r *gostRates) measureEngine(b *bench, dir string) error {
	cmd := b.command(dir, filepath.Join(dir, "peer"), strconv.Itoa(b.requests))
	cmd.Env = append(cmd.Env, "OPENSSL_CONF="+filepath.Join(dir, "openssl.cnf"))
	done, err := b.run(cmd)
	if err != nil {
		return fmt.Errorf("the peer needs OpenSSL's GOST engine (libengine-gost-openssl): %w", err)
	}
	var sign, verify float64
	_, err = fmt.Sscan(string(done.stdout), &sign, &verify)
	r.sign, r.verify = append(r.sign, sign), append(r.verify, verify)
	return err
}
