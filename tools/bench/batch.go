package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// A batchComparison holds one suite's CSRs, as a folder of files for both programs.
type batchComparison struct {
	*bench
	suite    keys.Suite
	requests []*csr.Request
	dir      string
	files    []string // relative to a folder beside dir, to keep OpenSSL's command line short

	ourCPU, theirCPU []float64 // microseconds for each certificate, by round
}

func batchBenchmark(b *bench) error {
	version, err := b.run(b.command("", "openssl", "version"))
	if err != nil {
		return err
	}
	b.table(fmt.Sprintf("Certificates a second: %s requests, whole process, median of %d; %.14s", number(b.requests), b.rounds, version.stdout),
		"Suite", "dlmsca batch", "openssl ca", "Ratio", "Floor", "Share of floor", "CPU time each: dlmsca", "openssl")
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		r := &batchComparison{bench: b, suite: suite}
		if err := r.prepare(); err != nil {
			return err
		}
		rates, err := b.alternate(r.ours, r.openssl, r.floor)
		if err != nil {
			return err
		}
		b.row(suite.String(), number(rates[0]), number(rates[1]), times(rates[0], rates[1]), number(rates[2]), share(rates[0], rates[2]),
			number(median(r.ourCPU))+" µs", number(median(r.theirCPU))+" µs")
	}
	return nil
}

func (r *batchComparison) prepare() (err error) {
	if r.requests, err = r.newRequests(r.suite, 0, r.bench.requests); err != nil {
		return err
	}
	if r.dir, err = r.folder(); err != nil {
		return err
	}
	for i, request := range r.requests {
		name := strconv.Itoa(i) + ".csr"
		r.files = append(r.files, filepath.Join("..", filepath.Base(r.dir), name))
		if err := os.WriteFile(filepath.Join(r.dir, name), request.PEM(), 0o600); err != nil {
			return err
		}
	}
	return nil
}

func (r *batchComparison) ours() (float64, error) {
	dir, err := r.newPKI(r.suite)
	if err != nil {
		return 0, err
	}
	flushDisk()
	done, err := r.dlmsca(dir, "batch", r.dir, "--template", "meter-datasign", "--out", "out.pem")
	return r.finish(dir, done, &r.ourCPU, err)
}

func (r *batchComparison) finish(dir string, done run, cpu *[]float64, err error) (float64, error) {
	*cpu = append(*cpu, float64(done.cpu.Microseconds())/float64(len(r.requests)))
	if err == nil {
		err = wantCertificates(filepath.Join(dir, "out.pem"), len(r.requests))
	}
	return rate(len(r.requests), done.wall), errors.Join(err, os.RemoveAll(dir))
}

const opensslCA = `[ca]
default_ca = sub
[sub]
certificate = pki/certs/sub.pem
private_key = pki/keys/sub.pem
database = index.txt
new_certs_dir = issued
rand_serial = yes
default_enddate = 99991231235959Z
policy = names
x509_extensions = datasign
[names]
commonName = supplied
[datasign]
authorityKeyIdentifier = keyid
subjectKeyIdentifier = hash
keyUsage = critical, digitalSignature
`

// openssl signs with the Sub-CA of a fresh PKI, and writes the same extensions.
func (r *batchComparison) openssl() (float64, error) {
	dir, err := r.newPKI(r.suite)
	if err != nil {
		return 0, err
	}
	config := opensslCA
	if r.suite == keys.GOST {
		config = testenv.GOSTConfig + config
	}
	err = errors.Join(os.WriteFile(filepath.Join(dir, "openssl.cnf"), []byte(config), 0o600),
		os.WriteFile(filepath.Join(dir, "index.txt"), nil, 0o600), os.Mkdir(filepath.Join(dir, "issued"), 0o700))
	if err != nil {
		return 0, err
	}
	digest := map[keys.Suite]string{keys.P256: "sha256", keys.P384: "sha384", keys.GOST: "md_gost12_256"}[r.suite]
	cmd := r.command(dir, "openssl", append([]string{"ca", "-batch", "-notext", "-md", digest, "-infiles"}, r.files...)...)
	cmd.Env = append(cmd.Env, "OPENSSL_CONF="+filepath.Join(dir, "openssl.cnf"))
	flushDisk()
	done, err := r.run(cmd)
	if err == nil { // its own -out would keep only the last certificate
		err = os.WriteFile(filepath.Join(dir, "out.pem"), done.stdout, 0o600)
	}
	return r.finish(dir, done, &r.theirCPU, err)
}

// floor does nothing but a certificate's two verifications and one signature,
// on all cores, with the fastest calls that dlmsca has for them.
func (r *batchComparison) floor() (float64, error) {
	key, err := keys.Generate(r.suite)
	if err != nil {
		return 0, err
	}
	key.Public().Precompute()
	took, err := r.onAllCores(len(r.requests), func(i int) error {
		message := r.requests[i].Raw()
		signature, err := key.Sign(message)
		return errors.Join(err, r.requests[i].CheckSignature(), key.Public().Verify(r.suite.Algorithm(), message, signature))
	})
	return rate(len(r.requests), took), err
}
