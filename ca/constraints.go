package ca

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/templates"
)

// constraintsOf names the extensions of a CA certificate that can make a path
// through it invalid (RFC 5280 4.2.1.10 and 4.2.1.11). Policy mappings and
// inhibitAnyPolicy cannot, unless policyConstraints requires an explicit policy.
func constraintsOf(c *cert.Certificate) []string {
	var found []string
	for _, e := range c.Extensions() {
		switch name := e.ID.Name(); name {
		case "nameConstraints", "policyConstraints":
			found = append(found, name)
		}
	}
	return found
}

// readConstraints returns nil if neither a nor a CA above it has constraints.
func (a *authority) readConstraints() *chain.Constraints {
	var path []*cert.Certificate
	constrained := false
	for above := a; above != nil && above.cert != nil; above = above.parent {
		path = append(path, above.cert)
		constrained = constrained || constraintsOf(above.cert) != nil
	}
	if !constrained {
		return nil
	}
	return chain.NewConstraints(path)
}

// chainConstraints returns the constraints of a and the CAs above it, or nil.
func (a *authority) chainConstraints() *chain.Constraints {
	a.constraintsOnce.Do(func() { a.constraints = a.readConstraints() })
	return a.constraints
}

// checkConstraints refuses a certificate that would be invalid under a and the
// CAs above it. Most CAs have no constraints, and then nothing is parsed.
func checkConstraints(a *authority, tbs []byte, t *templates.Template, in templates.Input) error {
	constraints := a.chainConstraints()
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
	refused := refuse(BadChain, "the certificate would not validate under CA %q: %w", a.Name, err)
	if violation.Certificate != c {
		return refused.fix("that CA needs another certificate from its parent")
	}
	return refused.fix("%s", constraintFix(violation, t, in))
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
		return "a CA keeps the subject of its CSR: make the CSR again from a template that sets " + subjectKeys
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

// warnOfConstraints tells of the constraints that limit what the named CA issues.
func (f *reform) warnOfConstraints(name string) {
	for above := f.find(name); above != nil && above.cert != nil; above = above.parent {
		for _, extension := range constraintsOf(above.cert) {
			key := "subject"
			if extension == "policyConstraints" {
				key = "policies"
			}
			f.warnf("the certificate of CA %q has %s: CA %q issues only from templates whose %q satisfies them", above.Name, extension, name, key)
		}
	}
}
