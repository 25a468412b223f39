package ca_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

var (
	remake = flag.Bool("remake", false, "write testdata/certs anew")

	allSuites    = []keys.Suite{keys.P256, keys.P384, keys.GOST}
	suiteFolders = map[keys.Suite]string{keys.P256: "p256", keys.P384: "p384", keys.GOST: "gost"}
	greenBook    = []profiles.Profile{profiles.Root, profiles.SubCA, profiles.DataSign, profiles.KeyAgree, profiles.TLS}
)

func samplePath(suite keys.Suite, profile profiles.Profile) string {
	return filepath.Join("..", "testdata", "certs", suiteFolders[suite], profile.String()+".pem")
}

// issueSamples returns a new certificate of each Green Book profile.
func issueSamples(t *testing.T, suite keys.Suite) []*cert.Certificate {
	pki := catest.New(t, suite)
	cas := must(pki.Chain(t.Context(), ""))
	certificates := []*cert.Certificate{cas[1], cas[0]}
	for _, profile := range greenBook[2:] {
		const greenBookExample = 0xBC614E
		request := catest.Request(t, catest.Key(t, suite), greenBookExample, "meter-"+profile.String())
		certificates = append(certificates, catest.Issue(t, pki, request).Certificate)
	}
	return certificates
}

func writeSamples(t *testing.T, suite keys.Suite, certificates []*cert.Certificate) {
	for i, profile := range greenBook {
		path := samplePath(suite, profile)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, certificates[i].PEM(), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

// shapeOf describes all of a certificate that does not depend on a key or the time.
func shapeOf(c *cert.Certificate) string {
	shape := fmt.Sprintf("%v, subject %X, issuer %X, serial of %d bytes, %d years",
		c.Algorithm(), c.Subject().Raw(), c.Issuer().Raw(), c.Serial().Len(), yearsOf(c))
	for _, e := range c.Extensions() {
		value := fmt.Sprintf("%X", e.Value)
		if e.ID == cert.OIDSubjectKeyID() || e.ID == cert.OIDAuthorityKeyID() {
			value = fmt.Sprintf("%d bytes", len(e.Value))
		}
		shape += fmt.Sprintf("\n%v critical=%v %s", e.ID, e.Critical, value)
	}
	return shape
}

// yearsOf returns the validity in whole years, or 0 for one without an end.
func yearsOf(c *cert.Certificate) int {
	if c.NotAfter().Equal(cert.Indefinite()) {
		return 0
	}
	return int(c.NotAfter().Sub(c.NotBefore()).Round(year) / year)
}

func TestTheEngineIssuesWhatTheSamplesShow(t *testing.T) {
	for _, suite := range allSuites {
		issued := issueSamples(t, suite)
		if *remake {
			writeSamples(t, suite, issued)
		}
		var samples []*cert.Certificate
		for i, profile := range greenBook {
			c := must(cert.Decode(testenv.ReadFile(t, samplePath(suite, profile))))[0]
			if got, want := shapeOf(issued[i]), shapeOf(c); got != want {
				t.Errorf("%v %v is issued as\n%s\nbut the sample is\n%s", suite, profile, got, want)
			}
			samples = append(samples, c)
			if findings := profiles.Lint(c, profiles.LintOptions{}).AtLeast(profiles.Warning); findings != nil || profiles.Detect(c) != profile || c.Algorithm().Suite() != suite {
				t.Errorf("%v %v is a %v: %v", suite, profile, profiles.Detect(c), findings)
			}
			if _, err := chain.Verify(c, chain.Options{Anchors: samples[:1], Intermediates: samples, Time: c.NotBefore().AddDate(0, 0, 1)}); err != nil {
				t.Errorf("%v %v: %v", suite, profile, err)
			}
		}
	}
}
