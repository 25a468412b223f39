package report

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/profiles"
)

// WriteText draws the path as a tree, from the anchor down, and ends with the
// verdict on the named file.
func (r Verification) WriteText(w io.Writer, file string) {
	printLine := func(format string, args ...any) {
		fmt.Fprintln(w, termsafe.Line(fmt.Sprintf(format, args...)))
	}
	var indent, branch string
	for i, l := range slices.Backward(r.Path) {
		printLine("%s%s%s", indent, branch, l.heading(r.Reason))
		if branch != "" {
			indent += "   "
		}
		stem := "│  "
		if i == 0 {
			stem = "   "
		}
		for _, line := range l.details() {
			printLine("%s%s%s", indent, stem, line)
		}
		branch = "└─ "
	}
	if !r.Passed {
		printLine("%s: invalid (%s)", file, r.Reason)
		return
	}
	var policies []string
	for _, policy := range r.Policies {
		policies = append(policies, policy.Name())
	}
	printLine("policies: %s", cmp.Or(strings.Join(policies, ", "), "none"))
	if !r.RevocationChecked {
		printLine("revocation was not checked: no --crl was given")
	}
	printLine("%s: valid at %s", file, cli.FormatTime(r.At))
}

func (l pathCertificate) heading(reason chain.Reason) string {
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

func (l pathCertificate) details() []string {
	end := "until " + cli.FormatTime(l.NotAfter)
	if l.NotAfter.Equal(cert.Indefinite()) {
		end = "no expiry date"
	}
	facts := slices.DeleteFunc([]string{string(l.Profile), l.Key, "serial " + l.Serial.String(), end}, func(s string) bool { return s == "" })
	lines := []string{strings.Join(facts, ", ")}
	for _, list := range l.CRLs {
		lines = append(lines, fmt.Sprintf("not on %s of %s, next due %s",
			strings.TrimSpace("CRL "+list.Number), cli.FormatTime(list.ThisUpdate), cli.FormatTime(list.NextUpdate)))
	}
	for _, finding := range l.Findings {
		if finding.Level >= profiles.Warning {
			lines = append(lines, fmt.Sprintf("%v: %v", finding.Level, finding))
		}
	}
	return lines
}
