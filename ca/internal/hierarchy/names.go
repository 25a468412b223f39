package hierarchy

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// A CA's name is used in file names, so it must be valid on Windows, and unique
// on a file system that ignores case.
var (
	namePattern = regexp.MustCompile(`^[a-z0-9][a-z0-9_-]{0,47}$`)
	deviceName  = regexp.MustCompile(`^(con|prn|aux|nul|com[0-9]|lpt[0-9])$`)
)

// CheckName refuses a name that a CA cannot have.
func CheckName(name string) error {
	if !namePattern.MatchString(name) || deviceName.MatchString(name) {
		return hint.With(fmt.Errorf("%.64q cannot name a CA, since that name also names its files", name),
			"use up to 48 lower-case letters, digits, - and _, beginning with a letter or digit, and no Windows device such as con")
	}
	return nil
}

// CheckNewSubject refuses a subject that another CA has. End-entity certificates
// name no CRL distribution point, so each CA's CRL would seem to cover the other's
// certificates.
func (cas *Hierarchy) CheckNewSubject(name string, subject cert.Name) error {
	for _, a := range cas.All {
		if a.Name != name && chain.SameName(a.Subject(), subject) {
			return refusal.Suggest(refusal.New(refusal.NameTaken, "CA %q already has the subject %v", a.Name, subject), hint.ChooseCommonName)
		}
	}
	return nil
}

// QuoteNames returns the CAs' names, quoted and separated by commas.
func QuoteNames(list []*Authority) string {
	quoted := make([]string, len(list))
	for i, a := range list {
		quoted[i] = fmt.Sprintf("%q", a.Name)
	}
	return strings.Join(quoted, ", ")
}
