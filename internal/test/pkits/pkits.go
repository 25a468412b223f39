// Package pkits gives tests the cases of NIST's Public Key Interoperability
// Test Suite, with the refusal that each invalid one must get.
package pkits

import (
	"encoding/json"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// Time returns a moment within the suite's validity, 2010 to 2030.
func Time() time.Time { return time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC) }

// A Case is one run of a test. Its files are given by their full paths.
type Case struct {
	ID       string   `json:"id"`
	Name     string   `json:"name"`
	Path     []string `json:"certs"`       // the anchor first
	Signers  []string `json:"extra_certs"` // CRL signers that are not on the path
	CRLs     []string `json:"crls"`
	Features []string `json:"features"`

	Policies       []string `json:"initial_policy_set"`
	ExplicitPolicy bool     `json:"initial_explicit_policy"`
	InhibitMapping bool     `json:"initial_policy_mapping_inhibit"`
	InhibitAny     bool     `json:"initial_any_policy_inhibit"`

	Valid         bool     `json:"valid"`
	ValidPolicies []string `json:"user_constrained_policy_set"`
	Refusal       Refusal  `json:"-"`
}

// A Refusal is why a case must fail.
type Refusal struct {
	Reason string
	Depth  int    // of the certificate at fault, the end entity being 0
	Text   string // a part of the message, where the reason alone says too little
}

// Leaf returns the certificate to validate.
func (c Case) Leaf() string { return c.Path[len(c.Path)-1] }

// Untrusted returns the certificates other than the anchor and the leaf.
func (c Case) Untrusted() []string { return slices.Concat(c.Path[1:len(c.Path)-1], c.Signers) }

// AtFault returns the certificate that a refusal must name.
func (c Case) AtFault() string { return c.Path[len(c.Path)-1-c.Refusal.Depth] }

// Cases returns the 246 cases that do not need DSA.
func Cases(t testing.TB) []Case {
	t.Helper()
	dir := testenv.Corpus(t, "pkits")
	var cases []Case
	if err := json.Unmarshal(testenv.ReadFile(t, filepath.Join(dir, "cases.json")), &cases); err != nil {
		t.Fatal(err)
	}
	cases = slices.DeleteFunc(cases, func(c Case) bool { return slices.Contains(c.Features, "dsa") })
	if len(cases) != 246 {
		t.Fatalf("PKITS has %d cases without DSA, want 246", len(cases))
	}
	locate := func(folder string, names []string) {
		for i, name := range names {
			names[i] = filepath.Join(dir, folder, name)
		}
	}
	for i := range cases {
		c := &cases[i]
		locate("certs", c.Path)
		locate("certs", c.Signers)
		locate("crls", c.CRLs)
		for refusal, ids := range refusals {
			if slices.Contains(strings.Fields(ids), c.ID) {
				c.Refusal = refusal
			}
		}
		if c.Valid != (c.Refusal == Refusal{}) {
			t.Fatalf("PKITS %s: the table of refusals disagrees with the suite's verdict", c.ID)
		}
	}
	return cases
}

// refusals follows from each test's name and RFC 5280 section 6.
var refusals = map[Refusal]string{
	{"bad-signature", 1, ""}:  "4.1.2",
	{"bad-signature", 0, ""}:  "4.1.3",
	{"not-yet-valid", 1, ""}:  "4.2.1",
	{"not-yet-valid", 0, ""}:  "4.2.2",
	{"expired", 1, ""}:        "4.2.5",
	{"expired", 0, "2011"}:    "4.2.6",
	{"expired", 0, "1999"}:    "4.2.7",
	{"unknown-issuer", 0, ""}: "4.3.1 4.3.2",

	{"not-ca", 1, ""}:               "4.5.8 4.6.1 4.6.2 4.6.3",
	{"path-length", 1, ""}:          "4.6.5 4.6.6 4.6.9 4.6.10 4.6.11 4.6.12 4.6.16",
	{"key-usage", 1, "keyCertSign"}: "4.7.1 4.7.2",
	{"critical-extension", 0, ""}:   "4.16.2",

	{"no-policy", 0, ""}: `4.8.1.3 4.8.4 4.8.5 4.8.6.3 4.8.7 4.8.12 4.8.14.2 4.9.3 4.9.5 4.9.7 4.9.8
		4.10.1.2 4.10.1.3 4.10.2.1 4.10.2.2 4.10.3.1 4.10.4 4.10.5.2 4.10.6.2 4.10.10 4.10.13.3
		4.11.1 4.11.3 4.11.5 4.11.6 4.11.8 4.11.9 4.11.10 4.11.11 4.12.1 4.12.4 4.12.5 4.12.6 4.12.10`,
	{"no-policy", 1, ""}:          "4.8.2.2 4.8.3.2 4.8.3.3 4.8.8 4.8.9 4.12.3.2 4.12.8",
	{"bad-policy-mapping", 1, ""}: "4.10.7 4.10.8",

	{"name-not-permitted", 0, "directoryName:"}: "4.13.2 4.13.3 4.13.12 4.13.13 4.13.20",
	{"name-not-permitted", 0, "email:"}:         "4.13.22 4.13.24 4.13.28 4.13.29",
	{"name-not-permitted", 0, "DNS:"}:           "4.13.31 4.13.38",
	{"name-not-permitted", 0, "URI:"}:           "4.13.35",
	{"name-excluded", 0, "directoryName:"}:      "4.13.7 4.13.8 4.13.9 4.13.10 4.13.15 4.13.16 4.13.17",
	{"name-excluded", 0, "email:"}:              "4.13.26",
	{"name-excluded", 0, "DNS:"}:                "4.13.33",
	{"name-excluded", 0, "URI:"}:                "4.13.37",

	{"revoked", 1, ""}: "4.4.2",
	{"revoked", 0, "was revoked"}: `4.4.3 4.4.15 4.4.18 4.4.20 4.5.2 4.5.5 4.5.7 4.14.2 4.14.6 4.14.15 4.14.20
		4.14.21 4.14.23 4.14.31 4.14.32 4.14.34 4.15.3 4.15.9`,
	{"revoked", 0, "on hold"}:                                "4.14.16",
	{"revoked", 0, "says delta CRL"}:                         "4.15.4 4.15.6",
	{"crl-missing", 0, "none was given"}:                     "4.4.1 4.4.5 4.4.6 4.14.26",
	{"crl-missing", 0, "needs a complete CRL"}:               "4.15.1",
	{"crl-signature", 0, ""}:                                 "4.4.4",
	{"crl-unusable", 0, "an entry has a critical extension"}: "4.4.8",
	{"crl-unusable", 0, "it has the critical extension"}:     "4.4.9 4.4.10",
	{"crl-stale", 0, ""}:                                     "4.4.11 4.4.12 4.15.10",
	{"crl-signer", 0, "was revoked"}:                         "4.4.21",
	{"crl-signer", 0, "lacks cRLSign"}:                       "4.7.4 4.7.5",
	{"crl-scope", 0, "is for another distribution point"}:    "4.14.3 4.14.8 4.14.9 4.14.35",
	{"crl-scope", 0, "holds only end entities"}:              "4.14.11",
	{"crl-scope", 0, "holds only CAs"}:                       "4.14.12",
	{"crl-scope", 0, "holds only attribute certificates"}:    "4.14.14",
	{"crl-scope", 0, "only some of the reasons"}:             "4.14.17",
	{"crl-scope", 0, "is not an indirect CRL"}:               "4.14.27",
}
