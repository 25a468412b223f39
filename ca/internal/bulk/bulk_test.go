package bulk

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/bulkverify"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

const enough = bulkverify.MinClaims

var suites = []keys.Suite{keys.P256, keys.P384, keys.GOST}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// withAlgorithm replaces the outer algorithm, which the signature does not cover.
func withAlgorithm(raw []byte, suite keys.Suite, parameters ...byte) []byte {
	signed := must(der.ParseSigned(raw))
	oid, _ := der.Whole(suite.Algorithm().Marshal(), asn1.SEQUENCE)
	signed.Algorithm = der.Sequence(oid, parameters)
	return signed.Marshal()
}

func TestPossessionInMixedSuites(t *testing.T) {
	var requests []*csr.Request
	for range enough {
		for i, suite := range suites {
			good := must(csr.New(must(keys.Generate(suite)), systitle.Title{1}))
			damaged := slices.Clone(good.Raw())
			damaged[len(damaged)-1] ^= 1
			requests = append(requests, good, nil,
				must(csr.Parse(damaged)),
				must(csr.Parse(withAlgorithm(good.Raw(), suite, 5, 0))),
				must(csr.Parse(withAlgorithm(good.Raw(), suite, 2, 1, 0))),
				must(csr.Parse(withAlgorithm(good.Raw(), suites[(i+1)%len(suites)]))))
		}
	}
	for i, proven := range ProvePossession(requests) {
		isValid := i%6 == 0 || i%6 == 3
		if requests[i] != nil && (requests[i].CheckSignature() == nil) != isValid {
			t.Fatalf("CSR %d is not what the test assumes", i)
		}
		if proven != (isValid && Pays(enough)) {
			t.Errorf("CSR %d: proven is %v", i, proven)
		}
	}
	if ProvePossession(requests[:1])[0] {
		t.Error("a single CSR was verified in bulk")
	}
}

func TestCertificates(t *testing.T) {
	for _, suite := range suites {
		key := must(keys.Generate(suite))
		other := must(keys.Generate(suite))
		issue := func(template string, in templates.Input, signer *keys.PrivateKey) *cert.Certificate {
			in.Serial = cert.SerialFromBytes([]byte{1})
			in.Now = time.Now()
			tbs := must(must(templates.Builtin(template)).Build(in)).TBS
			return must(cert.Assemble(tbs, suite.Algorithm(), must(signer.Sign(tbs))))
		}
		root := issue("root", templates.Input{Key: key.Public(), CommonName: "Root CA"}, key)
		in := templates.Input{Key: other.Public(), Title: systitle.Title{'M', 'M', 'M', 1}, Issuer: root}
		good := issue("meter-datasign", in, key)
		notProven := []*cert.Certificate{
			root, // It is valid, but a CA's.
			issue("meter-datasign", in, other),
			must(cert.Parse(withAlgorithm(good.Raw(), suite, 5, 0))), // Its two algorithms differ.
		}
		certificates := slices.Concat(notProven, slices.Repeat([]*cert.Certificate{good}, enough))
		for i, proven := range ProveSigned(key.Public(), certificates) {
			if proven != (certificates[i] == good && Pays(enough)) {
				t.Errorf("%v: certificate %d: proven is %v", suite, i, proven)
			}
		}
		if ProveSigned(key.Public(), []*cert.Certificate{good})[0] {
			t.Errorf("%v: a single certificate was verified in bulk", suite)
		}
	}
}

// wantAgreement checks that a CSR is proven exactly if it is valid and uses its key's suite.
func wantAgreement(t *testing.T, name string, request *csr.Request) (isValid bool) {
	key, err := request.PublicKey()
	isValid = err == nil && key.Suite() != 0 && request.Algorithm().Suite() == key.Suite() && request.CheckSignature() == nil
	if proven := ProvePossession(slices.Repeat([]*csr.Request{request}, enough))[0]; proven != (isValid && Pays(enough)) {
		t.Errorf("%s: proven is %v", name, proven)
	}
	return isValid
}

func TestCSRsOfOtherSoftware(t *testing.T) {
	var valid, unsigned int
	err := filepath.WalkDir(testenv.Corpus(t), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.Contains(filepath.Base(path), ".csr") {
			return err
		}
		if request, err := csr.Decode(must(os.ReadFile(path))); err == nil && wantAgreement(t, path, request) {
			valid++
			if request.Has(csr.UnsignedSignature) {
				unsigned++
			}
		}
		return nil
	})
	if err != nil || valid == unsigned || unsigned == 0 {
		t.Errorf("%d valid CSRs, %d with an unsigned signature: %v", valid, unsigned, err)
	}
}

func TestGOSTCSRsOfOpenSSL(t *testing.T) {
	openssl := testenv.OpenSSL(t)
	for range 3 {
		openssl.Run("req", "-new", "-newkey", "gost2012_256", "-pkeyopt", "paramset:A", "-nodes", "-keyout", "key.pem",
			"-subj", "/CN=4D4D4D0000000001", "-out", "csr.pem")
		if !wantAgreement(t, "OpenSSL's CSR", must(csr.Decode(openssl.Read("csr.pem")))) {
			t.Error("OpenSSL's CSR is not valid")
		}
	}
}
