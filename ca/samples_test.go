package ca_test

import (
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/catest"
	"github.com/dlmsca/dlmsca/internal/testenv"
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

func remakeSamples(t *testing.T, suite keys.Suite) {
	pki := catest.New(t, suite)
	cas := must(pki.Chain(t.Context(), ""))
	certificates := []*cert.Certificate{cas[1], cas[0]}
	for _, profile := range greenBook[2:] {
		const greenBookExample = 0xBC614E
		request := catest.Request(t, catest.Key(t, suite), greenBookExample, "meter-"+profile.String())
		certificates = append(certificates, catest.Issue(t, pki, request).Certificate)
	}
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

func TestSamples(t *testing.T) {
	for _, suite := range allSuites {
		if *remake {
			remakeSamples(t, suite)
		}
		var samples []*cert.Certificate
		for _, profile := range greenBook {
			c := must(cert.Decode(testenv.ReadFile(t, samplePath(suite, profile))))[0]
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
