package ca

import (
	"cmp"
	"context"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// NewCA describes a CA to create. Key is always needed. [PKI.AddCA] and
// [RequestCA] also need Name.
type NewCA struct {
	// Name names the CA in this PKI, and its files: up to 48 lower-case letters,
	// digits, "-" and "_".
	Name string
	// CommonName gets " CA" appended if that is missing. By default it is made
	// from Name.
	CommonName string
	// Suite is by default that of the parent or predecessor, or else P-256.
	Suite keys.Suite
	// Template is by default "sub-ca". A root's template creates another root.
	Template *templates.Template
	Key      KeyOptions
}

// AddCA creates a CA under the named parent, whose key must be local. If parent is
// empty, it is the only active root.
func (p *PKI) AddCA(ctx context.Context, parent string, c NewCA) (*Result, error) {
	cas, err := p.hierarchy(ctx)
	if err != nil {
		return nil, err
	}
	spec := caSpec{name: c.Name, suite: cmp.Or(c.Suite, keys.P256), template: c.Template, key: signing.KeyOptions(c.Key), policies: cas.Policies}
	commonName := cmp.Or(c.CommonName, c.Name)
	if c.Template == nil || !c.Template.Profile().IsRoot() {
		spec.parent, err = cas.ChooseParent(parent)
		if err != nil {
			return nil, err
		}
		spec.suite = cmp.Or(c.Suite, spec.parent.Key.Suite())
		owner, _ := splitCAName(spec.parent.Subject().Text(cert.OIDCommonName()))
		commonName = cmp.Or(c.CommonName, owner+" "+c.Name)
	} else if parent != "" {
		return nil, refusal.Suggest(refusal.New(BadRequest, "a root has no parent"), hint.OmitParentOfRoot)
	}
	if err := hierarchy.CheckName(c.Name); err != nil {
		return nil, err
	}
	if err := spec.setSubject(asCAName(commonName), "sub-ca"); err != nil {
		return nil, err
	}
	return p.createCA(ctx, cas, spec)
}

// RequestCA creates a Sub-CA's key, and a CSR for an external parent. The CA can
// issue once [PKI.Import] has its certificate. If dir holds no PKI, one is
// created.
//
// For an existing CA, it creates no key. It returns the CSR that is still waiting,
// or a new one with which the parent can certify the same key again.
func RequestCA(ctx context.Context, dir string, opts Options, c NewCA) (*Result, error) {
	if err := cmp.Or(hierarchy.CheckName(c.Name), checkKind(c.Template, false)); err != nil {
		return nil, err
	}
	p, cas, err := openOrCreate(ctx, dir, opts)
	if err != nil {
		return nil, err
	}
	defer p.Close()
	spec := caSpec{name: c.Name, suite: cmp.Or(c.Suite, keys.P256), template: c.Template, key: signing.KeyOptions(c.Key), policies: cas.Policies}
	if err := spec.setSubject(asCAName(cmp.Or(c.CommonName, c.Name)), "sub-ca"); err != nil {
		return nil, err
	}
	a := cas.Find(c.Name)
	switch {
	case a == nil:
		return p.createCA(ctx, cas, spec)
	case a.IsRoot() || a.State == store.External || a.IsBeingAdopted():
		return nil, p.checkNewName(cas, c.Name)
	case c.Suite != 0 && c.Suite != a.PublicKey().Suite(), c.Key.HSM != "" && !signing.InHSM(a):
		return nil, refusal.WithFix(refusal.New(NameTaken, "CA %q has its key already: %v, at %s", a.Name, a.PublicKey().Suite(), p.keyring.Location(a)), "choose another name")
	case c.CommonName == "" || spec.subject.Equal(a.Subject()):
		spec.subject = a.Subject()
	case a.Cert != nil:
		return nil, refusal.Suggest(refusal.New(NameTaken, "CA %q has the subject %v, and must keep it", a.Name, a.Subject()), hint.KeepCommonName)
	}
	return p.csrForExistingCA(ctx, cas, a, spec)
}

// csrForExistingCA returns a CSR for the key of an existing CA.
func (p *PKI) csrForExistingCA(ctx context.Context, cas *hierarchy.Hierarchy, a *hierarchy.Authority, spec caSpec) (*Result, error) {
	if a.CSR != nil && spec.subject.Equal(a.Subject()) {
		return p.result(cas, a), nil
	}
	if err := a.CheckKeyNotBlocked(); err != nil {
		return nil, err
	}
	s, err := p.keyring.SignerForCSR(a)
	if err != nil {
		return nil, err
	}
	var keyID []byte
	if a.Cert != nil {
		keyID, _ = a.Cert.Extensions().SubjectKeyID()
		spec.policies, _ = a.Cert.Extensions().Policies()
	}
	request, err := s.SignCSR(spec.template.Profile(), spec.subject, keyID, spec.policies)
	if err != nil {
		return nil, err
	}
	if a.Cert != nil {
		result := p.result(cas, a)
		result.Request = request
		return result, nil
	}
	return p.changeCAs(ctx, a.Name, func(tx *caTx) error {
		if err := tx.CheckNewSubject(a.Name, spec.subject); err != nil {
			return err
		}
		return tx.store.PutValue(tx.actor, records.RequestSpace, a.Name, request.Raw())
	})
}
