package profiles_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

func TestApproveKeepsTheLintedBytes(t *testing.T) {
	s := newSample(profiles.SubCA, keys.GOST)
	s.subject = []cert.Attribute{cn("No suffix")}
	tbs := s.tbs()
	approved := must(profiles.Approve(tbs, s.profile, s.issuer.certificate()))
	clear(tbs)
	clear(approved.Bytes())
	if !bytes.Equal(approved.Bytes(), s.tbs()) || approved.Algorithm() != keys.GOST.Algorithm() {
		t.Error("the approved bytes can be changed from outside")
	}
	if got := ruleNames(approved.Warnings()); !slices.Equal(got, []string{"ca-name-suffix"}) {
		t.Errorf("warnings %v", got)
	}
}

func TestApproveRefuses(t *testing.T) {
	s, list := newSample(profiles.DataSign, keys.P256), newCRLSample(keys.P256)
	issuer := s.issuer.certificate()
	approved, err := profiles.Approve(s.tbs(), profiles.KeyAgree, issuer)
	var broken *profiles.LintError
	if !errors.As(err, &broken) || !slices.Equal(ruleNames(broken.Findings), []string{"key-usage-bits"}) || approved.Bytes() != nil {
		t.Errorf("the wrong profile gave %v", err)
	}
	testenv.WantError(t, err, "found the keyUsage digitalSignature", "expected keyAgreement", "Table 29")
	_, err = profiles.Approve(s.tbs(), profiles.DataSign, nil)
	testenv.WantError(t, err, "without its issuer")
	_, err = profiles.Approve(s.tbs(), "", issuer)
	testenv.WantError(t, err, "not a profile")
	_, err = profiles.Approve(list.tbs(), profiles.DataSign, issuer)
	testenv.WantError(t, err, "not a readable certificate")
	_, err = profiles.Approve(newSample(profiles.SubCA, keys.P256).tbs(), profiles.Root, nil)
	testenv.WantError(t, err, "root-not-self-issued")

	if approved := must(profiles.ApproveCRL(list.tbs(), issuer)); !bytes.Equal(approved.Bytes(), list.tbs()) {
		t.Error("the CRL's bytes changed")
	}
	_, err = profiles.ApproveCRL(list.tbs(), nil)
	testenv.WantError(t, err, "without its issuer")
	list.remove(crl.OIDNumber())
	_, err = profiles.ApproveCRL(list.tbs(), issuer)
	testenv.WantError(t, err, "crl-number-missing")
}

// TestDetectSurvivesOneFault: a broken certificate is judged as what it was
// meant to be, so that the finding names the real fault.
func TestDetectSurvivesOneFault(t *testing.T) {
	for _, p := range profiles.All() {
		faults := []mutation{func(*sample) {}, wrongSignature, removeExtension(cert.OIDBasicConstraints()), removeExtension(cert.OIDExtendedKeyUsage())}
		if p == profiles.OCSPResponder { // Only its purpose shows what it is.
			faults = []mutation{func(*sample) {}, wrongSignature, wrongUsage}
		} else if !p.IsSMKI() {
			faults = append(faults, func(s *sample) { s.ensure(cert.OIDCertificatePolicies()).Critical = true },
				func(s *sample) { s.ensure(cert.OIDExtendedKeyUsage()) }, func(s *sample) { s.ensure(cert.OIDBasicConstraints()) })
		}
		if p.IsCA() || p == profiles.TLS {
			faults = append(faults, removeExtension(cert.OIDKeyUsage()), wrongUsage)
		}
		for i, m := range faults {
			s := newSample(p, keys.P256)
			if m(s); profiles.Detect(s.certificate()) != p {
				t.Errorf("%v with fault %d is taken for %v", p, i, profiles.Detect(s.certificate()))
			}
		}
	}
}

func TestHolder(t *testing.T) {
	meter := newSample(profiles.DataSign, keys.P256)
	addAttribute(ou("02"))(meter) // a unit, not a role
	for s, want := range map[*sample]string{
		meter: titleText,
		newSample(profiles.SMKIDeviceKeyAgree, keys.P256): titleText,
		newSample(profiles.SMKIOrgDataSign, keys.P256):    titleText + " in role 02",
	} {
		if got := must(profiles.HolderOf(s.certificate())); got.String() != want {
			t.Errorf("%v is held by %v", s.profile, got)
		}
	}
	_, err := profiles.HolderOf(meter.issuer.certificate())
	testenv.WantError(t, err, "not a system title")
}

// TestSMKICorpus: the samples pass as what their file names say, and fail as
// any Green Book profile. The one device with non-critical policies has nothing
// that the Green Book forbids.
func TestSMKICorpus(t *testing.T) {
	broken := map[string]string{"device-x-73fc5769.der": "smki-key-usage-bits", "org-ds-ou137-9975e934.der": "smki-org-role"}
	kinds := strings.NewReplacer("-ds", "-datasign", "-ka", "-keyagree", "device-x", "device-datasign", "ca-x", "ca")
	for _, path := range testenv.CorpusFiles(t, "smki/*.der") {
		name, data := filepath.Base(path), testenv.ReadFile(t, path)
		if strings.HasPrefix(name, "csr") {
			r := must(csr.Parse(data))
			if got := profiles.LintRequest(r, profiles.LintOptions{}); got != nil || profiles.DetectRequest(r) != profiles.SMKIDeviceDataSign {
				t.Errorf("%s, a request for %v: %v", name, profiles.DetectRequest(r), got)
			}
			continue
		}
		c := must(cert.Parse(data))
		if got := profiles.Detect(c); !strings.HasPrefix("smki-"+kinds.Replace(name), got.String()) {
			t.Errorf("%s is taken for %v", name, got)
		}
		if got := ruleNames(profiles.Lint(c, profiles.LintOptions{}).AtLeast(profiles.Error)); strings.Join(got, " ") != broken[name] {
			t.Errorf("%s: %v", name, got)
		}
		for _, p := range slices.DeleteFunc(profiles.All(), profiles.Profile.IsSMKI) {
			conforms := name == "device-ka-2df2342a.der" && p == profiles.KeyAgree
			if err := profiles.Lint(c, profiles.LintOptions{Profile: p}).Err(); (err == nil) != conforms {
				t.Errorf("%s as %v: %v", name, p, err)
			}
		}
	}
}

func TestGuruxCSRs(t *testing.T) {
	for _, path := range testenv.CorpusFiles(t, "gurux/*.csr.*") {
		var want []string
		if strings.Contains(path, "wrong-curve") {
			want = []string{"public-key-invalid"}
		} else if strings.Contains(path, "negative-int") || strings.Contains(path, "cr-only") {
			want = []string{"request-signature-encoding"}
		}
		if got := ruleNames(profiles.LintRequest(must(csr.Decode(testenv.ReadFile(t, path))), profiles.LintOptions{})); !slices.Equal(got, want) {
			t.Errorf("%s: %v, want %v", filepath.Base(path), got, want)
		}
	}
}

// FuzzLint: whatever parses can be linted as anything, and prints safely.
func FuzzLint(f *testing.F) {
	for _, p := range profiles.All() {
		f.Add(newSample(p, keys.P256).encode())
	}
	f.Add(newRequestSample(profiles.TLS, keys.GOST).encode())
	f.Add(newCRLSample(keys.GOST).encode())
	issuer := newSample(profiles.SubCA, keys.P256).issuer.certificate()
	f.Fuzz(func(t *testing.T, data []byte) {
		var findings profiles.Findings
		for _, p := range append(profiles.All(), "") {
			o := profiles.LintOptions{Profile: p, Issuer: issuer, SkipSignature: p != ""}
			if c, err := cert.Parse(data); err == nil {
				findings = append(findings, profiles.Lint(c, o)...)
			} else if r, err := csr.Parse(data); err == nil {
				findings = append(findings, profiles.LintRequest(r, o)...)
			} else if l, err := crl.Parse(data); err == nil {
				findings = append(findings, profiles.LintCRL(l, o)...)
			}
		}
		for _, finding := range findings {
			if finding.Found == "" || strings.ContainsFunc(finding.String(), unicode.IsControl) {
				t.Errorf("%#v", finding)
			}
		}
	})
}

// BenchmarkApproveCRL reports the cost of an entry, which should hardly grow.
func BenchmarkApproveCRL(b *testing.B) {
	issuer := newSample(profiles.Root, keys.P256).certificate()
	start := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for _, n := range []int{10_000, 100_000, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			tbs := must(crl.Draft{
				Algorithm: issuer.Algorithm(), Issuer: issuer.Subject(), ThisUpdate: start, NextUpdate: start.AddDate(0, 1, 0),
				AuthorityKeyID: must(issuer.Extensions().SubjectKeyID()), Number: big.NewInt(1),
				Entries: func(yield func(crl.Entry, error) bool) {
					for i := 0; i < n && yield(crl.Entry{Serial: cert.SerialFromBytes(binary.BigEndian.AppendUint64([]byte("a serial"), uint64(i))), Time: start}, nil); i++ {
					}
				},
			}.Marshal())
			b.ReportAllocs()
			for b.Loop() {
				must(profiles.ApproveCRL(tbs, issuer))
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*n), "ns/entry")
		})
	}
}
