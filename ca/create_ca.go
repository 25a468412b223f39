package ca

import (
	"cmp"
	"context"
	"strings"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A caSpec describes a CA that is to be made. Every new CA takes the same way:
// plan, conceive, enrol.
type caSpec struct {
	name     string
	subject  cert.Name
	suite    keys.Suite
	template *templates.Template
	key      signing.KeyOptions
	policies []cert.OID

	// Without a parent it is a root, or makes a request, as its template says.
	parent      *hierarchy.Authority
	predecessor string
}

// A unsavedCA is a CA that exists in memory only, with a certificate or a request.
type unsavedCA struct {
	*hierarchy.Authority
	newKey signing.Key
	signed signedCA
}

// setSubject completes a plan's template and subject.
func (spec *caSpec) setSubject(commonName, builtin string) (err error) {
	if spec.template == nil {
		if spec.template, err = templates.Builtin(builtin); err != nil {
			return err
		}
	}
	spec.subject, err = spec.template.Subject(commonName)
	return err
}

// asCAName ends a common name in "CA", as Green Book Table 26 has it.
func asCAName(commonName string) string {
	commonName = strings.TrimSpace(commonName)
	if strings.HasSuffix(commonName, "CA") {
		return commonName
	}
	return commonName + " CA"
}

// splitCAName parts "Acme Root CA" into "Acme" and "Root CA".
func splitCAName(commonName string) (owner, kind string) {
	for _, kind := range []string{"Root CA", "Root-CA", "Sub-CA", "Sub CA", "CA"} {
		if owner, ok := strings.CutSuffix(" "+commonName, " "+kind); ok {
			return strings.TrimSpace(owner), kind
		}
	}
	return commonName, "CA"
}

func (p *PKI) checkSpec(cas *hierarchy.Hierarchy, spec caSpec) error {
	if p.opts.Online {
		return errOnline()
	}
	if err := p.checkNewName(cas, spec.name); err != nil {
		return err
	}
	if err := cmp.Or(cas.CheckNewSubject(spec.name, spec.subject), spec.key.Check(spec.suite)); err != nil {
		return err
	}
	if spec.parent == nil {
		return nil
	}
	if err := cmp.Or(spec.parent.CanIssue(p.now()), spec.parent.CheckPathLength()); err != nil {
		return err
	}
	if signs := spec.parent.Key.Suite(); !signs.Certifies(spec.suite) {
		return refusal.Suggest(refusal.New(WrongSuite, "CA %q signs with %v, and cannot certify a %v key (Green Book 9.2.6.5)", spec.parent.Name, signs, spec.suite),
			hint.AddRootOfSuite, spec.suite)
	}
	return nil
}

// generateCA makes a CA's key, and its certificate or request. The key comes
// after all that could refuse, so that an HSM is not left with a useless one.
func (p *PKI) generateCA(ctx context.Context, cas *hierarchy.Hierarchy, spec caSpec) (*unsavedCA, error) {
	if err := p.checkSpec(cas, spec); err != nil {
		return nil, err
	}
	requests := spec.parent == nil && !spec.template.Profile().IsRoot()
	in := templates.Input{Subject: spec.subject, Policies: spec.policies}
	if !requests {
		if err := p.dryRunCA(ctx, spec, in); err != nil {
			return nil, err
		}
	}
	kept, err := p.keyring.Generate(spec.name, spec.suite, spec.key)
	if err != nil {
		return nil, err
	}
	s := p.keyring.Add(kept)
	created := &unsavedCA{newKey: kept, Authority: &hierarchy.Authority{
		CA:  &store.CA{Name: spec.name, Predecessor: spec.predecessor, State: store.Active, KeyRef: kept.Ref},
		Key: kept.Public(), ParentCA: spec.parent,
	}}
	if requests {
		created.State = store.Requested
		created.CSR, err = signing.CSROf(s, spec.template.Profile(), spec.subject, nil, spec.policies)
		return created, err
	}
	in.Key = created.Key
	if created.signed, err = p.certifyCA(ctx, spec.template, in, cmp.Or(spec.parent, created.Authority)); err != nil {
		return nil, err
	}
	created.Cert = created.signed.cert
	created.Certificate = created.Cert.Raw()
	if spec.parent != nil {
		created.Parent = spec.parent.Name
	}
	return created, nil
}

// dryRunCA builds and lints the certificate for a stand-in key, and opens the
// parent's.
func (p *PKI) dryRunCA(ctx context.Context, spec caSpec, in templates.Input) error {
	standIn, err := signing.StandInKey(spec.suite)
	if err != nil {
		return err
	}
	in.Key = standIn
	_, _, err = rules.Build(spec.template, in, spec.parent, p.opts.Now())
	if err == nil && spec.parent != nil {
		_, err = p.keyring.Signer(ctx, spec.parent)
	}
	return err
}

// certifyCA signs a CA's certificate. A root is its own issuer.
func (p *PKI) certifyCA(ctx context.Context, t *templates.Template, in templates.Input, issuer *hierarchy.Authority) (signedCA, error) {
	if p.opts.Online {
		return signedCA{}, errOnline()
	}
	parent := issuer
	if t.Profile().IsRoot() {
		parent = nil
	}
	approved, warnings, err := rules.Build(t, in, parent, p.opts.Now())
	if err != nil {
		return signedCA{}, err
	}
	s, err := p.keyring.Signer(ctx, issuer)
	if err != nil {
		return signedCA{}, err
	}
	c, err := s.SignCertificate(approved)
	return signedCA{c, issuer.Name, t, warnings}, err
}

// saveCA puts a newborn on record, after the checks that another process could
// have made untrue. The result is nil for a request.
func (tx *caTx) saveCA(created *unsavedCA) (*Issued, error) {
	if err := tx.p.checkNewName(tx.Hierarchy, created.Name); err != nil {
		return nil, err
	}
	if err := tx.CheckNewSubject(created.Name, created.Subject()); err != nil {
		return nil, err
	}
	if err := tx.checkNewKey(created.Key); err != nil {
		return nil, err
	}
	if created.Parent != "" {
		if err := tx.Find(created.Parent).CheckActive(); err != nil {
			return nil, err
		}
	}
	if created.CSR != nil {
		if err := tx.store.PutValue(tx.actor, records.RequestSpace, created.Name, created.CSR.Raw()); err != nil {
			return nil, err
		}
	}
	if err := tx.put(created.CA); err != nil {
		return nil, err
	}
	if created.CSR != nil {
		return nil, tx.saveKey(created.newKey)
	}
	if err := tx.retirePredecessor(created.Name); err != nil {
		return nil, err
	}
	issued, err := tx.record(created.signed)
	if err != nil {
		return nil, err
	}
	return issued, tx.saveKey(created.newKey)
}

// checkNewKey matters for a key that was in an HSM before.
func (tx *caTx) checkNewKey(key *keys.PublicKey) error {
	if a := tx.WithKey(key); a != nil {
		return refusal.Suggest(refusal.New(KeyTaken, "that is the key of CA %q", a.Name), hint.NameOnlyToken)
	}
	found, err := tx.store.ByKeys(key.Fingerprint())
	if held := found[key.Fingerprint()]; held != nil {
		return refusal.WithFix(refusal.New(KeyTaken, "the key is already certified for %s", records.DescribeHolder(held[0])), "each CA needs a key of its own")
	}
	return err
}

func (tx *caTx) saveKey(key signing.Key) error {
	if key.Extractable {
		tx.warnf("the key %s is extractable (CKA_EXTRACTABLE), so whoever has the PIN can copy it out of the HSM; "+
			"clear that attribute with the HSM's tools, or use a key that dlmsca generates", key.Ref)
	}
	aside, err := tx.p.keyring.Save(key)
	if aside != "" {
		tx.warnf("a key that belonged to no CA was in the way, and is now %s", aside)
	}
	return err
}

// createCA takes one CA the whole way.
func (p *PKI) createCA(ctx context.Context, cas *hierarchy.Hierarchy, spec caSpec) (*Result, error) {
	created, err := p.generateCA(ctx, cas, spec)
	if err != nil {
		return nil, err
	}
	return p.changeCAs(ctx, spec.name, func(tx *caTx) error {
		_, err := tx.saveCA(created)
		return err
	})
}
