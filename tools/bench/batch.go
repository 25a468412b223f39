package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/bulkverify"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// maxP384Requests keeps the slowest suite's runs short.
const maxP384Requests = 5000

// A batchComparison holds one suite's CSRs, as a folder of files for all programs.
type batchComparison struct {
	*bench
	suite    keys.Suite
	requests []*csr.Request
	dir      string
	files    []string // relative to a folder beside dir, to keep OpenSSL's command line short
}

// A contender is one row of the table.
type contender struct {
	name string
	run  func() (run, error)
}

func batchBenchmark(b *bench) error {
	version, err := b.run(b.command("", "openssl", "version"))
	if err != nil {
		return err
	}
	header := []string{"Suite", "CSRs", "Program", "Per second", "CPU time each", "Ratio to `openssl ca`"}
	if b.released != "" {
		header = append(header, "Ratio to the release")
	}
	b.table(fmt.Sprintf("Certificates: whole process, median of %d; %.14s", b.rounds, version.stdout), header...)
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		r := &batchComparison{bench: b, suite: suite}
		if err := r.prepare(); err != nil {
			return err
		}
		if err := r.compare(); err != nil {
			return err
		}
	}
	return nil
}

// contenders returns OpenSSL, the release if there is one, and then this checkout with
// each verifier that the processor can run.
func (r *batchComparison) contenders() ([]contender, error) {
	ours, err := r.program("dlmsca")
	if err != nil {
		return nil, err
	}
	all := []contender{{"`openssl ca`", r.openssl}}
	add := func(name, program string, env ...string) {
		all = append(all, contender{name, func() (run, error) { return r.batch(program, env) }})
	}
	if r.released != "" {
		add("The release", r.released)
	}
	add("dlmsca, ordinary verifier", ours, "DLMSCA_NO_BULK_VERIFY=1")
	if bulkverify.Instructions() != "" {
		add("dlmsca, AVX2", ours, "GODEBUG=cpu.avx512ifma=off")
	}
	if bulkverify.Instructions() == "ifma" {
		add("dlmsca, IFMA", ours)
	}
	return all, nil
}

func (r *batchComparison) compare() error {
	contenders, err := r.contenders()
	if err != nil {
		return err
	}
	n := len(r.requests)
	cpu := make([][]float64, len(contenders)) // microseconds for each certificate, by round
	var measures []func() (float64, error)
	for i, c := range contenders {
		measures = append(measures, func() (float64, error) {
			done, err := c.run()
			cpu[i] = append(cpu[i], float64(done.cpu.Microseconds())/float64(n))
			return rate(n, done.wall), err
		})
	}
	rates, err := r.alternate(measures...)
	if err != nil {
		return err
	}
	for i, c := range contenders {
		cells := []string{r.suite.String(), number(n), c.name, number(rates[i]), number(median(cpu[i])) + " µs", times(rates[i], rates[0])}
		if r.released != "" {
			cells = append(cells, times(rates[i], rates[1]))
		}
		r.row(cells...)
	}
	return nil
}

func (r *batchComparison) prepare() (err error) {
	n := r.bench.requests
	if r.suite == keys.P384 {
		n = min(n, maxP384Requests)
	}
	if r.requests, err = r.newRequests(r.suite, 0, n); err != nil {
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

// batch times a dlmsca program, on a PKI that the same program has created.
func (r *batchComparison) batch(program string, env []string) (run, error) {
	dir, err := r.newPKIOf(program, r.suite)
	if err != nil {
		return run{}, err
	}
	cmd := r.command(dir, program, "batch", r.dir, "--template", "meter-datasign", "--out", "out.pem")
	cmd.Env = append(cmd.Env, env...)
	flushDisk()
	done, err := r.run(cmd)
	return done, r.finish(dir, err)
}

// finish counts a run's certificates, and removes its folder.
func (r *batchComparison) finish(dir string, err error) error {
	if err == nil {
		err = wantCertificates(filepath.Join(dir, "out.pem"), len(r.requests))
	}
	return errors.Join(err, os.RemoveAll(dir))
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
func (r *batchComparison) openssl() (run, error) {
	dir, err := r.newPKI(r.suite)
	if err != nil {
		return run{}, err
	}
	config := opensslCA
	if r.suite == keys.GOST {
		config = testenv.GOSTConfig + config
	}
	err = errors.Join(os.WriteFile(filepath.Join(dir, "openssl.cnf"), []byte(config), 0o600),
		os.WriteFile(filepath.Join(dir, "index.txt"), nil, 0o600), os.Mkdir(filepath.Join(dir, "issued"), 0o700))
	if err != nil {
		return run{}, err
	}
	digest := map[keys.Suite]string{keys.P256: "sha256", keys.P384: "sha384", keys.GOST: "md_gost12_256"}[r.suite]
	cmd := r.command(dir, "openssl", append([]string{"ca", "-batch", "-notext", "-md", digest, "-infiles"}, r.files...)...)
	cmd.Env = append(cmd.Env, "OPENSSL_CONF="+filepath.Join(dir, "openssl.cnf"))
	flushDisk()
	done, err := r.run(cmd)
	if err == nil { // its own -out would keep only the last certificate
		err = os.WriteFile(filepath.Join(dir, "out.pem"), done.stdout, 0o600)
	}
	return done, r.finish(dir, err)
}
