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

// A caSpec describes a CA to create. Every new CA goes through checkSpec,
// generateCA and saveCA.
type caSpec struct {
	name     string
	subject  cert.Name
	suite    keys.Suite
	template *templates.Template
	key      signing.KeyOptions
	policies []cert.OID

	// If parent is nil, the template decides: the CA is a root, or it gets a CSR.
	parent      *hierarchy.Authority
	predecessor string
}

// An unsavedCA is a CA that exists only in memory, with a certificate or a CSR.
type unsavedCA struct {
	*hierarchy.Authority
	newKey signing.Key
	signed signedCA
}

// setSubject sets the subject, and the named built-in template if there is no
// other.
func (spec *caSpec) setSubject(commonName, builtin string) (err error) {
	if spec.template == nil {
		if spec.template, err = templates.Builtin(builtin); err != nil {
			return err
		}
	}
	spec.subject, err = spec.template.Subject(commonName)
	return err
}

// asCAName makes a common name end in "CA", as Green Book Table 26 requires.
func asCAName(commonName string) string {
	commonName = strings.TrimSpace(commonName)
	if strings.HasSuffix(commonName, "CA") {
		return commonName
	}
	return commonName + " CA"
}

// splitCAName splits "Acme Root CA" into "Acme" and "Root CA".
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

// generateCA generates a CA's key, and its certificate or CSR. The key is
// generated after all checks, so that a refusal leaves no useless key in an HSM.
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
		created.CSR, err = s.SignCSR(spec.template.Profile(), spec.subject, nil, spec.policies)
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

// dryRunCA builds and lints the certificate for a placeholder key, and opens the
// parent's key.
func (p *PKI) dryRunCA(ctx context.Context, spec caSpec, in templates.Input) error {
	placeholder, err := signing.PlaceholderKey(spec.suite)
	if err != nil {
		return err
	}
	in.Key = placeholder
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

// saveCA stores a new CA. It first repeats the checks whose result another process
// may have changed. The result is nil if the CA has only a CSR.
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

// checkNewKey refuses a key that is already in use. That can happen when the
// caller names an existing key in an HSM.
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
		tx.warnf("a key file of that name belonged to no CA, and was moved to %s", aside)
	}
	return err
}

// createCA generates a CA's key and certificate and saves them.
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
