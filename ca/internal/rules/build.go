package rules

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

// Build makes the bytes of a certificate, with a new serial, and checks them
// against the profile and the issuer's constraints. For a root, issuer is nil.
func Build(t *templates.Template, in templates.Input, issuer *hierarchy.Authority, now time.Time) (_ profiles.Approved, warnings []string, _ error) {
	if issuer != nil {
		in.Issuer = issuer.Cert
	}
	in.Serial = newSerial(now)
	in.Now = now.UTC().Truncate(time.Second)
	built, err := t.Build(in)
	if _, ok := errors.AsType[*templates.ValidityError](err); ok {
		return profiles.Approved{}, nil, refusal.Wrap(refusal.Outlasts, err)
	}
	if _, ok := errors.AsType[*profiles.LintError](err); ok {
		return profiles.Approved{}, nil, refusal.Wrap(refusal.BreaksProfile, err)
	}
	if err != nil {
		return profiles.Approved{}, nil, refusal.Wrap(refusal.BadRequest, err)
	}
	approved, err := profiles.Approve(built.TBS, t.Profile(), in.Issuer)
	if err != nil {
		return profiles.Approved{}, nil, refusal.Wrap(refusal.BreaksProfile, err)
	}
	if issuer != nil {
		if err := checkConstraints(issuer, built.TBS, t, in); err != nil {
			return profiles.Approved{}, nil, err
		}
	}
	warnings = built.Warnings
	for _, finding := range approved.Warnings().AtLeast(profiles.Warning) {
		warnings = append(warnings, finding.Message())
	}
	return approved, warnings, nil
}

// newSerial returns 16 bytes: the bits 01, which keep it positive and of one
// length, 46 bits of milliseconds, so that the store's index grows at its end,
// and 80 random bits.
func newSerial(now time.Time) cert.Serial {
	var serial [16]byte
	binary.BigEndian.PutUint64(serial[:], 1<<62|uint64(now.UnixMilli())<<16&(1<<62-1))
	_, _ = rand.Read(serial[6:]) // never fails
	return cert.SerialFromBytes(serial[:])
}

// checkConstraints refuses a certificate that would be invalid under a and the
// CAs above it. Most CAs have no constraints, and then nothing is parsed.
func checkConstraints(a *hierarchy.Authority, tbs []byte, t *templates.Template, in templates.Input) error {
	constraints := a.Constraints()
	if constraints == nil {
		return nil
	}
	c, err := cert.ParseTBS(tbs)
	if err != nil {
		return err
	}
	err = constraints.Check(c)
	violation, ok := errors.AsType[*chain.Error](err)
	if !ok {
		return err
	}
	refused := refusal.New(refusal.BadChain, "the certificate would not validate under CA %q: %w", a.Name, err)
	if violation.Certificate != c {
		return refusal.WithFix(refused, "that CA needs another certificate from its parent")
	}
	return refusal.WithFix(refused, "%s", constraintFix(violation, t, in))
}

// constraintFix names the template key that decides what a constraint rejects.
func constraintFix(violation *chain.Error, t *templates.Template, in templates.Input) string {
	const subjectKeys = "subject.country, subject.organization or subject.organizational_unit"
	inTemplate := "in the template " + t.Name()
	if t.IsBuiltin() {
		inTemplate = fmt.Sprintf("in a template file with \"extends: %s\"", t.Name())
	}
	switch name := violation.Name; {
	case violation.Reason == chain.NoPolicy:
		return "set policies to an allowed policy " + inTemplate
	case name == nil:
		return "issue from another CA"
	case name.Kind == cert.DirectoryName && t.Profile().IsCA() && in.Request != nil:
		return "a CA keeps the subject of its CSR: create the CSR again from a template that sets " + subjectKeys
	case name.Kind == cert.DirectoryName && in.Previous != nil && t.Profile().IsCA() && bytes.Equal(name.Value, in.Previous.Subject().Raw()):
		return "a CA keeps its subject: create another from a template that sets " + subjectKeys
	case name.Kind == cert.DirectoryName:
		return "set " + subjectKeys + " " + inTemplate
	case name.Kind == cert.EmailName:
		return "change email " + inTemplate
	case name.Kind == cert.URIName:
		return "change uri " + inTemplate
	}
	return "remove hardware_type " + inTemplate
}
