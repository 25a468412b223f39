package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
)

// revokedShare is the number of issued certificates for each one on the CRL.
const revokedShare = 100

// A verifyComparison holds a P-256 PKI with current CRLs, and its valid
// certificates as one file each.
type verifyComparison struct {
	*bench
	dir   string
	files []string // relative to the folder "certs", to keep OpenSSL's command line short
	peak  int      // dlmsca's largest resident set, in bytes
}

func verifyBenchmark(b *bench) error {
	version, err := b.run(b.command("", "openssl", "version"))
	if err != nil {
		return err
	}
	b.table(fmt.Sprintf("P-256 certificates verified in a second, with a Sub-CA and both CRLs: whole process, median of %d; %.14s", b.rounds, version.stdout),
		"Files", "dlmsca verify", "openssl verify", "Ratio", "CPU time each: dlmsca", "openssl", "Peak memory: dlmsca")
	for _, count := range []int{max(b.million/100, 1), b.million / 10} {
		v := &verifyComparison{bench: b}
		if err := v.prepare(count); err != nil {
			return err
		}
		var ours, theirs []run
		rates, err := b.alternate(v.measure(v.ours, &ours), v.measure(v.openssl, &theirs))
		if err != nil {
			return err
		}
		b.row(number(count), number(rates[0]), number(rates[1]), times(rates[0], rates[1]), v.cpuEach(ours), v.cpuEach(theirs), number(float64(v.peak)/1e6)+" MB")
		if err := os.RemoveAll(v.dir); err != nil {
			return err
		}
	}
	return nil
}

func (v *verifyComparison) prepare(count int) (err error) {
	v.dir, err = v.newPKI(keys.P256)
	if err != nil {
		return err
	}
	if err := os.Mkdir(filepath.Join(v.dir, "certs"), 0o700); err != nil {
		return err
	}
	const batchSize = 10_000
	total := count + max(count/revokedShare, 1)
	var revoked bytes.Buffer
	for first := 0; first < total; first += batchSize {
		issued, err := v.issue(first, min(batchSize, total-first))
		if err != nil {
			return err
		}
		for _, c := range issued {
			if len(v.files) == count {
				fmt.Fprintln(&revoked, c.Serial())
				continue
			}
			name := strconv.FormatInt(int64(len(v.files)), 36)
			v.files = append(v.files, name)
			if err := os.WriteFile(filepath.Join(v.dir, "certs", name), c.PEM(), 0o600); err != nil {
				return err
			}
		}
	}
	if err := os.WriteFile(filepath.Join(v.dir, "revoked.txt"), revoked.Bytes(), 0o600); err != nil {
		return err
	}
	for _, command := range []string{"revoke --from revoked.txt --reason keyCompromise", "crl --ca root --out root.crl", "crl --ca sub --out sub.crl"} {
		if _, err := v.dlmsca(v.dir, strings.Fields(command)...); err != nil {
			return err
		}
	}
	flushDisk()
	return nil
}

func (v *verifyComparison) issue(first, count int) ([]*cert.Certificate, error) {
	requests, err := v.newRequests(keys.P256, first, count)
	if err != nil {
		return nil, err
	}
	bundle := filepath.Join(v.dir, "requests.pem")
	if err := appendBundle(bundle, requests); err != nil {
		return nil, err
	}
	if _, err := v.dlmsca(v.dir, "batch", bundle, "--template", "meter-datasign", "--out", "issued.pem"); err != nil {
		return nil, err
	}
	issued, err := os.ReadFile(filepath.Join(v.dir, "issued.pem"))
	if err := errors.Join(err, os.Remove(bundle)); err != nil {
		return nil, err
	}
	return cert.Decode(issued)
}

// measure runs a contender, which returns how many certificates it found valid.
func (v *verifyComparison) measure(contender func() (run, int, error), runs *[]run) func() (float64, error) {
	return func() (float64, error) {
		done, valid, err := contender()
		if err == nil && valid != len(v.files) {
			err = fmt.Errorf("%d of %d certificates were reported as valid", valid, len(v.files))
		}
		done.stdout = nil
		*runs = append(*runs, done)
		return rate(len(v.files), done.wall), err
	}
}

func (v *verifyComparison) ours() (run, int, error) {
	args := strings.Fields("verify certs --anchor pki/certs/root.pem --untrusted pki/certs/sub.pem --crl root.crl sub.crl")
	done, peak, err := v.runWithPeak(v.dir, args)
	v.peak = max(v.peak, peak)
	return done, bytes.Count(done.stdout, []byte(": ok: ")), err
}

func (v *verifyComparison) openssl() (run, int, error) {
	args := strings.Fields("verify -trusted ../pki/certs/root.pem -untrusted ../pki/certs/sub.pem -crl_check_all -CRLfile ../root.crl -CRLfile ../sub.crl")
	done, err := v.run(v.command(filepath.Join(v.dir, "certs"), "openssl", append(args, v.files...)...))
	return done, bytes.Count(done.stdout, []byte(": OK\n")), err
}

func (v *verifyComparison) cpuEach(runs []run) string {
	var each []float64
	for _, r := range runs {
		each = append(each, float64(r.cpu.Microseconds())/float64(len(v.files)))
	}
	return number(median(each)) + " µs"
}
