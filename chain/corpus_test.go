package chain_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/test/pkits"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func load[T any](t testing.TB, decode func([]byte) ([]T, error), paths ...string) (all []T) {
	t.Helper()
	for _, path := range paths {
		objects, err := decode(testenv.ReadFile(t, path))
		if err != nil {
			t.Fatalf("%s: %v", path, err)
		}
		all = append(all, objects...)
	}
	return all
}

func pkitsOptions(t testing.TB, c pkits.Case) chain.Options {
	opts := chain.Options{
		Anchors: load(t, cert.Decode, c.Path[0]), Intermediates: load(t, cert.Decode, c.Untrusted()...),
		CRLs: load(t, crl.Decode, c.CRLs...), Time: pkits.Time(),
		ExplicitPolicy: c.ExplicitPolicy, InhibitMapping: c.InhibitMapping, InhibitAnyPolicy: c.InhibitAny,
	}
	for _, policy := range c.Policies {
		opts.Policies = append(opts.Policies, oid(policy))
	}
	return opts
}

func TestPKITS(t *testing.T) {
	for _, c := range pkits.Cases(t) {
		t.Run(c.ID+" "+c.Name, func(t *testing.T) {
			opts := pkitsOptions(t, c)
			for range 2 { // the order of the inputs must not matter
				path, err := chain.Verify(load(t, cert.Decode, c.Leaf())[0], opts)
				switch {
				case !c.Valid:
					wantRefusal(t, err, chain.Reason(c.Refusal.Reason), load(t, cert.Decode, c.AtFault())[0], c.Refusal.Text)
				case err != nil:
					t.Fatal(err)
				case fmt.Sprint(path.Policies) != fmt.Sprint(c.ValidPolicies):
					t.Fatalf("policies %v, want %v", path.Policies, c.ValidPolicies)
				}
				slices.Reverse(opts.Intermediates)
				slices.Reverse(opts.CRLs)
			}
		})
	}
}

// With all of the suite's 400 certificates and 170 CRLs on offer, the search
// must still find each valid path within its limits.
func TestPKITSAsOneBundle(t *testing.T) {
	cases := pkits.Cases(t)
	certs := load(t, cert.Decode, testenv.CorpusFiles(t, "pkits/certs/*")...)
	crls := load(t, crl.Decode, testenv.CorpusFiles(t, "pkits/crls/*")...)
	for _, c := range cases {
		opts := pkitsOptions(t, c)
		opts.Intermediates, opts.CRLs = certs, crls
		if _, err := chain.Verify(load(t, cert.Decode, c.Leaf())[0], opts); (err == nil) != c.Valid {
			t.Errorf("%s %s: %v", c.ID, c.Name, err)
		}
	}
}

func TestRussianCAs(t *testing.T) {
	roots := load(t, cert.Decode, testenv.CorpusFiles(t, "gost/russian-ca/root-*.pem")...)
	between := load(t, cert.Decode, testenv.CorpusFiles(t, "gost/russian-ca/guc-*.pem")...)
	valid := 0
	for _, file := range testenv.CorpusFiles(t, "gost/russian-ca/*.pem") {
		c := load(t, cert.Decode, file)[0]
		_, err := chain.Verify(c, chain.Options{Anchors: roots, Intermediates: between, Time: c.NotBefore()})
		var refusal *chain.Error
		switch _, keyErr := c.PublicKey(); {
		case keyErr == nil && err == nil:
			valid++
		case keyErr == nil:
			t.Errorf("%s: %v", filepath.Base(file), err)
		case !errors.As(err, &refusal) || refusal.Reason != chain.Unsupported || !errors.Is(err, keys.ErrUnsupported) || !strings.Contains(err.Error(), "2001"):
			t.Errorf("%s: %v, want GOST 2001 named as unsupported", filepath.Base(file), err)
		}
	}
	if valid != 17 {
		t.Errorf("%d GOST 2012 certificates are valid, want 5 roots and 12 Sub-CAs", valid)
	}
}

func TestRFC9215(t *testing.T) {
	for _, file := range testenv.CorpusFiles(t, "gost/rfc9215/*.crt.pem") {
		root := load(t, cert.Decode, file)
		if _, err := chain.Verify(root[0], chain.Options{Anchors: root, Time: time.Date(2014, 1, 1, 12, 0, 0, 0, time.UTC)}); err != nil {
			t.Errorf("%s: %v", filepath.Base(file), err)
		}
	}
}
