package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// A verifyReport is the result of "verify", as --json prints it.
type verifyReport struct {
	Passed            bool              `json:"passed"`
	Reason            chain.Reason      `json:"reason,omitempty"`
	Error             string            `json:"error,omitempty"`
	At                time.Time         `json:"at"`
	DLMSRules         bool              `json:"dlms_rules"`
	RevocationChecked bool              `json:"revocation_checked"`
	Revocation        *verifyRevocation `json:"revocation,omitempty"`
	Policies          []cert.OID        `json:"policies"`
	Path              []verifyLink      `json:"path"`
}

type verifyRevocation struct {
	Time           time.Time   `json:"time"`
	Reason         cert.Reason `json:"reason"`
	InvalidityDate time.Time   `json:"invalid_since,omitzero"`
}

type verifyLink struct {
	Subject   string            `json:"subject"`
	Issuer    string            `json:"issuer"`
	Serial    cert.Serial       `json:"serial"`
	Title     *systitle.Title   `json:"title,omitempty"`
	Key       string            `json:"key,omitempty"`
	NotBefore time.Time         `json:"not_before"`
	NotAfter  time.Time         `json:"not_after"`
	Anchor    bool              `json:"anchor"`
	AtFault   bool              `json:"at_fault"`
	Profile   profiles.Profile  `json:"profile,omitempty"`
	Findings  profiles.Findings `json:"findings,omitempty"`
	CRLs      []verifyCRL       `json:"crls,omitempty"`
}

type verifyCRL struct {
	Issuer     string    `json:"issuer"`
	Number     string    `json:"number,omitempty"` // decimal: it may pass what a JSON reader holds exactly
	ThisUpdate time.Time `json:"this_update"`
	NextUpdate time.Time `json:"next_update"`
}

func newVerifyReport(verdict *profiles.Verdict, refusal error, options profiles.VerifyOptions) verifyReport {
	r := verifyReport{
		Passed: refusal == nil, Reason: verdict.Reason, At: options.Chain.Time.UTC().Truncate(time.Second),
		DLMSRules: !options.OnlyRFC5280, RevocationChecked: verdict.RevocationChecked,
		Policies: append([]cert.OID{}, verdict.Policies...),
	}
	if refusal != nil {
		r.Error = refusal.Error()
	}
	if invalid, ok := errors.AsType[*chain.Error](refusal); ok && invalid.Entry != nil {
		r.Revocation = &verifyRevocation{invalid.Entry.Time, invalid.Entry.Reason, invalid.Entry.InvalidSince}
	}
	for _, link := range verdict.Path {
		r.Path = append(r.Path, newVerifyLink(link))
	}
	return r
}

func newVerifyLink(link profiles.Link) verifyLink {
	c := link.Certificate
	l := verifyLink{
		Subject: c.Subject().String(), Issuer: c.Issuer().String(), Serial: c.Serial(), NotBefore: c.NotBefore(), NotAfter: c.NotAfter(),
		Anchor: link.Anchor, AtFault: link.AtFault, Profile: link.Profile, Findings: link.Findings,
	}
	if title, err := c.Title(); err == nil && !c.IsCA() {
		l.Title = &title
	}
	if key, err := c.PublicKey(); err == nil {
		l.Key = key.String()
	}
	for _, list := range link.CRLs {
		used := verifyCRL{Issuer: list.Issuer().String(), ThisUpdate: list.ThisUpdate(), NextUpdate: list.NextUpdate()}
		if number, _ := list.Number(); number != nil {
			used.Number = number.String()
		}
		l.CRLs = append(l.CRLs, used)
	}
	return l
}

// printVerifyReport draws the path as a tree, from the top down.
func (a *app) printVerifyReport(file string, r verifyReport) {
	indent, branch := "", ""
	for i, l := range slices.Backward(r.Path) {
		a.Printf("%s%s%s", indent, branch, l.heading(r.Reason))
		if branch != "" {
			indent += "   "
		}
		stem := "│  "
		if i == 0 {
			stem = "   "
		}
		for _, line := range l.details() {
			a.Printf("%s%s%s", indent, stem, line)
		}
		branch = "└─ "
	}
	if !r.Passed {
		a.Printf("%s: invalid (%s)", file, r.Reason)
		return
	}
	var policies []string
	for _, policy := range r.Policies {
		policies = append(policies, policy.Name())
	}
	a.Printf("policies: %s", cmp.Or(strings.Join(policies, ", "), "none"))
	if !r.RevocationChecked {
		a.Printf("revocation was not checked: no --crl was given")
	}
	a.Printf("%s: valid at %s", file, cli.FormatTime(r.At))
}

func (l verifyLink) heading(reason chain.Reason) string {
	heading := l.Subject
	if heading == "" && l.Title != nil {
		heading = "system title " + l.Title.String()
	}
	heading = cmp.Or(heading, "(no subject)")
	if l.Anchor {
		heading += "  (trust anchor)"
	}
	if l.AtFault {
		heading += "  <-- " + string(reason)
	}
	return heading
}

func (l verifyLink) details() []string {
	end := "until " + cli.FormatTime(l.NotAfter)
	if l.NotAfter.Equal(cert.Indefinite()) {
		end = "no end date"
	}
	facts := slices.DeleteFunc([]string{string(l.Profile), l.Key, "serial " + l.Serial.String(), end}, func(s string) bool { return s == "" })
	lines := []string{strings.Join(facts, ", ")}
	for _, list := range l.CRLs {
		lines = append(lines, fmt.Sprintf("not on %s of %s, next due %s",
			strings.TrimSpace("CRL "+list.Number), cli.FormatTime(list.ThisUpdate), cli.FormatTime(list.NextUpdate)))
	}
	for _, finding := range l.Findings.AtLeast(profiles.Warning) {
		lines = append(lines, fmt.Sprintf("%v: %v", finding.Level, finding))
	}
	return lines
}
