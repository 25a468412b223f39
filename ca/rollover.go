package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// RolloverOptions describes the successor. Only Successor.Key must be set, to say
// how the new key is protected.
type RolloverOptions struct {
	// Successor is by default like its predecessor: "sub" is followed by
	// "sub-2", and "Acme Sub-CA" by "Acme G2 Sub-CA". If the old key is in an
	// HSM, the new one is generated in the same token unless KeyFile is set.
	Successor NewCA
	KeyFile   bool
	// Request creates a CSR even if the parent is one of this PKI's own.
	Request bool
}

// Rollover gives a CA a successor with a new key, subject and name, and returns
// the successor. The old CA is retired: it stops issuing, but still signs CRLs.
//
// The two keys of a root certify each other, so that either is a trust anchor
// for both. If a Sub-CA's parent is external, the result holds a CSR,
// and the old CA issues until [PKI.Import] has the successor's certificate.
func (p *PKI) Rollover(ctx context.Context, name string, opts RolloverOptions) (*Result, error) {
	if name == "" { // an unset variable must not retire the default CA
		return nil, refusal.New(BadRequest, "a rollover needs the CA's name")
	}
	cas, err := p.hierarchy(ctx)
	if err != nil {
		return nil, err
	}
	old, err := cas.Choose(name)
	if err != nil {
		return nil, err
	}
	if err := old.CheckHasKey(); err != nil {
		return nil, err
	}
	if old.State == store.Retired {
		_ = p.folder.WriteCertificateFiles(cas) // This call may repeat one that was interrupted.
		return nil, errRolledOver(old)
	}
	for _, a := range cas.Where(func(a *hierarchy.Authority) bool { return a.PredecessorCA == old }) {
		if opts.Successor.Name == "" || opts.Successor.Name == a.Name {
			return p.result(cas, a), nil // Its CSR is waiting for the parent.
		}
	}
	spec, err := p.successorSpec(ctx, cas, old, opts)
	if err != nil {
		return nil, err
	}
	if old.IsRoot() {
		return p.rollOverRoot(ctx, cas, old, spec)
	}
	if spec.parent != nil && !p.info(cas, spec.parent).KeyHere {
		return nil, refusal.Suggest(refusal.New(CannotIssue, "the key of the parent %q is not at %s", spec.parent.Name, p.keyring.Location(spec.parent)),
			hint.RollOverByCSR)
	}
	return p.createCA(ctx, cas, spec)
}

func errRolledOver(old *hierarchy.Authority) error {
	return refusal.Suggest(refusal.New(CannotIssue, "CA %q has been rolled over already, to %q", old.Name, old.Successor), hint.ListCAs)
}

// These match the generation in a CA's name, "sub-2", and in its common name, "Acme G2".
var (
	nameGeneration  = regexp.MustCompile(`-(\d{1,4})$`)
	ownerGeneration = regexp.MustCompile(`(^| )G\d+$`)
)

func (p *PKI) successorSpec(ctx context.Context, cas *hierarchy.Hierarchy, old *hierarchy.Authority, opts RolloverOptions) (spec caSpec, err error) {
	c := opts.Successor
	if err := checkKind(c.Template, old.IsRoot()); err != nil {
		return spec, err
	}
	base := old.Name
	last := 1
	if m := nameGeneration.FindStringSubmatch(old.Name); m != nil && old.PredecessorCA != nil { // In a first CA's name, such as "line-1", the number is not a generation.
		base = strings.TrimSuffix(base, m[0])
		last, _ = strconv.Atoi(m[1])
	}
	name, generation := p.freeName(cas, base, max(last+1, 2))
	spec = caSpec{
		name: cmp.Or(c.Name, name), suite: cmp.Or(c.Suite, old.Key.Suite()), template: c.Template,
		key: signing.KeyOptions(c.Key), policies: cas.Policies, predecessor: old.Name,
	}
	if spec.key.HSM == "" && !opts.KeyFile {
		spec.key.HSM, err = p.keyring.TokenOf(old)
		if err != nil {
			return spec, err
		}
	}
	if old.ParentCA != nil && old.ParentCA.Current().State != store.External && !opts.Request {
		spec.parent = old.ParentCA.Current()
	}

	owner, kind := splitCAName(old.Subject().Text(cert.OIDCommonName()))
	owner = ownerGeneration.ReplaceAllString(owner, "")
	for commonName := c.CommonName; ; generation++ {
		if c.CommonName == "" {
			commonName = fmt.Sprintf("%s G%d %s", owner, generation, kind)
		}
		if err := p.nameSuccessor(ctx, &spec, old, c.Template, asCAName(commonName)); err != nil {
			return spec, hint.Suggest(err, hint.ChooseSuccessorName)
		}
		if c.CommonName != "" || cas.CheckNewSubject(spec.name, spec.subject) == nil {
			return spec, nil
		}
	}
}

// nameSuccessor keeps the predecessor's template and other name attributes,
// unless another template is given.
func (p *PKI) nameSuccessor(ctx context.Context, spec *caSpec, old *hierarchy.Authority, t *templates.Template, commonName string) (err error) {
	if t != nil {
		return spec.setSubject(commonName, "")
	}
	err = p.store.View(ctx, func(tx *store.Tx) (err error) {
		spec.template, err = templateOfCA(tx, old)
		return err
	})
	if err != nil {
		return err
	}
	if err := spec.setSubject(commonName, ""); err != nil {
		return err
	}
	attributes := slices.DeleteFunc(slices.Clone(old.Subject().Attributes()), func(a cert.Attribute) bool { return a.Type == cert.OIDCommonName() })
	for i := range attributes {
		attributes[i].Joined = false
	}
	spec.subject = cert.NewName(append(attributes, cert.NewAttribute(cert.OIDCommonName(), commonName))...)
	return nil
}

// templateOfCA returns what a CA's certificate was made from, or the built-in
// template of its profile if it was made elsewhere.
func templateOfCA(tx *store.Tx, a *hierarchy.Authority) (*templates.Template, error) {
	rows, err := cmp.Or(a.ParentCA, a).RecordsOf(tx, a.Cert)
	if err != nil {
		return nil, err
	}
	if len(rows) > 0 && rows[0].Template != "" && records.ContainsDER([][]byte{rows[0].DER}, a.Cert) {
		return records.TemplateOf(tx, rows[0])
	}
	switch profile := profiles.Detect(a.Cert); {
	case profile.IsCA() && profile.IsRoot() == a.IsRoot():
		return templates.Builtin(profile.String())
	case a.IsRoot():
		return templates.Builtin("root")
	}
	return templates.Builtin("sub-ca")
}

// linkTemplate makes a link certificate last as long as its issuer, instead of a
// Sub-CA's default validity.
const linkTemplate = "description: One root's key, certified by another\nextends: sub-ca\nvalidity: 200y\n"

// signLink certifies one root's key under another.
func (p *PKI) signLink(ctx context.Context, subject, issuer *hierarchy.Authority) (signedCA, error) {
	t, err := templates.Parse("link", []byte(linkTemplate))
	if err != nil {
		return signedCA{}, err
	}
	policies, _ := subject.Cert.Extensions().Policies() // none means anyPolicy
	link, err := p.certifyCA(ctx, t, templates.Input{Key: subject.Key, Previous: subject.Cert, Policies: policies, Cut: true}, issuer)
	link.warnings = nil // The shortened validity is intended, and the root has been linted already.
	return link, err
}

// rollOverRoot creates a root's successor, and a link certificate in each direction.
func (p *PKI) rollOverRoot(ctx context.Context, cas *hierarchy.Hierarchy, old *hierarchy.Authority, spec caSpec) (*Result, error) {
	if spec.suite != old.Key.Suite() {
		return nil, refusal.Suggest(refusal.New(WrongSuite, "a %v root and a %v root cannot certify each other (Green Book 9.2.6.5)", old.Key.Suite(), spec.suite), hint.AddUnlinkedRoot)
	}
	if err := cmp.Or(old.CheckNotExpired(p.now()), old.CheckPathLength()); err != nil {
		return nil, refusal.Suggest(refusal.Wrap(CannotIssue, errors.Unwrap(err)), hint.RenewOrAddRoot)
	}
	if _, err := p.keyring.Signer(ctx, old); err != nil {
		return nil, err
	}
	created, err := p.generateCA(ctx, cas, spec)
	if err != nil {
		return nil, err
	}
	forward, err := p.signLink(ctx, created.Authority, old)
	if err != nil {
		return nil, err
	}
	back, err := p.signLink(ctx, old, created.Authority)
	if err != nil {
		return nil, err
	}
	return p.changeCAs(ctx, spec.name, func(tx *caTx) error {
		if _, err := tx.saveCA(created); err != nil {
			return err
		}
		for _, l := range []struct {
			signedCA
			subject string
		}{{forward, created.Name}, {back, old.Name}} {
			if _, err := tx.record(l.signedCA); err != nil {
				return err
			}
			if err := tx.recertify(l.subject, l.issuer, l.cert); err != nil {
				return err
			}
			tx.notef("%s lets those who trust %q accept what is under %q", p.folder.CertPath(l.subject+layout.LinkInfix+l.issuer), l.issuer, l.subject)
			if limit, _ := tx.Find(l.issuer).Cert.Extensions().BasicConstraints(); limit.HasPathLen {
				tx.warnf("a link certificate counts as one CA of the path length %d of %q, so deeper paths do not validate through it", limit.PathLen, l.issuer)
			}
		}
		return nil
	})
}
