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

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// RolloverOptions needs only a choice about the successor's key.
type RolloverOptions struct {
	// Successor is by default like its predecessor: "sub" is followed by
	// "sub-2", and "Acme Sub-CA" by "Acme G2 Sub-CA". If the old key is in an
	// HSM, the new one is made in the same token unless KeyFile is set.
	Successor NewCA
	KeyFile   bool
	// Request makes a request even though the parent is one of this PKI's own.
	Request bool
}

// Rollover gives a CA a successor with a new key, subject and name, and returns
// that. The old CA is retired: it issues no more, and goes on signing CRLs.
//
// The two keys of a root certify each other, so that either is a trust anchor
// for both. Where a Sub-CA's parent is elsewhere, the result holds a request,
// and the old CA issues until [PKI.Import] has the successor's certificate.
func (p *PKI) Rollover(ctx context.Context, name string, opts RolloverOptions) (*Result, error) {
	if name == "" { // an unset variable must not retire the default CA
		return nil, refuse(BadRequest, "a rollover needs the CA's name")
	}
	r, err := p.roster(ctx)
	if err != nil {
		return nil, err
	}
	old, err := r.choose(name)
	if err != nil {
		return nil, err
	}
	if err := old.checkHasKey(); err != nil {
		return nil, err
	}
	if old.State == store.Retired {
		_ = p.folder.writeCertificateFiles(r) // this may be the repeat of a call that was cut off
		return nil, errRolledOver(old)
	}
	for _, a := range r.where(func(a *authority) bool { return a.predecessor == old }) {
		if opts.Successor.Name == "" || opts.Successor.Name == a.Name {
			return p.result(r, a), nil // its request is waiting
		}
	}
	pl, err := p.planSuccessor(ctx, r, old, opts)
	if err != nil {
		return nil, err
	}
	if old.isRoot() {
		return p.rollRoot(ctx, r, old, pl)
	}
	if pl.parent != nil && !p.info(r, pl.parent).KeyHere {
		return nil, refuse(CannotIssue, "the key of the parent %q is not at %s", pl.parent.Name, p.keyring.keyPlace(pl.parent)).
			fix("put it back, or give --request and have that signed where the key is kept")
	}
	return p.bear(ctx, r, pl)
}

func errRolledOver(old *authority) error {
	return refuse(CannotIssue, "CA %q has been rolled over already, to %q", old.Name, old.Successor).fix("dlmsca ca list shows the CAs")
}

var nameGeneration, ownerGeneration = regexp.MustCompile(`-(\d{1,4})$`), regexp.MustCompile(`(^| )G\d+$`)

func (p *PKI) planSuccessor(ctx context.Context, r *roster, old *authority, opts RolloverOptions) (pl plan, err error) {
	c := opts.Successor
	if err := checkKind(c.Template, old.isRoot()); err != nil {
		return pl, err
	}
	base, last := old.Name, 1
	if m := nameGeneration.FindStringSubmatch(old.Name); m != nil && old.predecessor != nil { // "line-1" is no generation
		base = strings.TrimSuffix(base, m[0])
		last, _ = strconv.Atoi(m[1])
	}
	name, generation := p.freeName(r, base, max(last+1, 2))
	pl = plan{
		name: cmp.Or(c.Name, name), suite: cmp.Or(c.Suite, old.key.Suite()), template: c.Template,
		key: keyOptions(c.Key), policies: r.policies, predecessor: old.Name,
	}
	if pl.key.HSM == "" && !opts.KeyFile {
		pl.key.HSM, err = p.keyring.tokenOf(old)
		if err != nil {
			return pl, err
		}
	}
	if old.parent != nil && old.parent.current().State != store.External && !opts.Request {
		pl.parent = old.parent.current()
	}

	owner, kind := splitCAName(old.subject().Text(cert.OIDCommonName()))
	owner = ownerGeneration.ReplaceAllString(owner, "")
	for commonName := c.CommonName; ; generation++ {
		if c.CommonName == "" {
			commonName = fmt.Sprintf("%s G%d %s", owner, generation, kind)
		}
		if err := p.nameSuccessor(ctx, &pl, old, c.Template, asCAName(commonName)); err != nil {
			return pl, hint.With(err, "choose the successor's common name with --name")
		}
		if c.CommonName != "" || r.checkNewSubject(pl.name, pl.subject) == nil {
			return pl, nil
		}
	}
}

// nameSuccessor keeps the predecessor's template and other name attributes,
// unless another template is given.
func (p *PKI) nameSuccessor(ctx context.Context, pl *plan, old *authority, t *templates.Template, commonName string) (err error) {
	if t != nil {
		return pl.named(commonName, "")
	}
	err = p.store.View(ctx, func(tx *store.Tx) (err error) {
		pl.template, err = templateOfCA(tx, old)
		return err
	})
	if err != nil {
		return err
	}
	if err := pl.named(commonName, ""); err != nil {
		return err
	}
	attributes := slices.DeleteFunc(slices.Clone(old.subject().Attributes()), func(a cert.Attribute) bool { return a.Type == cert.OIDCommonName() })
	for i := range attributes {
		attributes[i].Joined = false
	}
	pl.subject = cert.NewName(append(attributes, cert.NewAttribute(cert.OIDCommonName(), commonName))...)
	return nil
}

// templateOfCA returns what a CA's certificate was made from, or the built-in
// template of its profile if it was made elsewhere.
func templateOfCA(tx *store.Tx, a *authority) (*templates.Template, error) {
	records, err := cmp.Or(a.parent, a).recordsOf(tx, a.cert)
	if err != nil {
		return nil, err
	}
	if len(records) > 0 && records[0].Template != "" && among([][]byte{records[0].DER}, a.cert) {
		return templateOf(tx, records[0])
	}
	switch profile := profiles.Detect(a.cert); {
	case profile.IsCA() && profile.IsRoot() == a.isRoot():
		return templates.Builtin(profile.String())
	case a.isRoot():
		return templates.Builtin("root")
	}
	return templates.Builtin("sub-ca")
}

// A link lasts as long as its issuer, whatever is usual for a Sub-CA.
const linkTemplate = "description: One root's key, certified by another\nextends: sub-ca\nvalidity: 200y\n"

// link certifies one root's key under another.
func (p *PKI) link(ctx context.Context, subject, issuer *authority) (signedCA, error) {
	t, err := templates.Parse("link", []byte(linkTemplate))
	if err != nil {
		return signedCA{}, err
	}
	policies, _ := subject.cert.Extensions().Policies() // none means anyPolicy
	link, err := p.certifyCA(ctx, t, templates.Input{Key: subject.key, Previous: subject.cert, Policies: policies, Cut: true}, issuer)
	link.warnings = nil // that it was cut, and what lint said of the root already
	return link, err
}

func (p *PKI) rollRoot(ctx context.Context, r *roster, old *authority, pl plan) (*Result, error) {
	const apart = "dlmsca ca add NAME --template root makes a root without links"
	if pl.suite != old.key.Suite() {
		return nil, refuse(WrongSuite, "a %v root and a %v root cannot certify each other (Green Book 9.2.6.5)", old.key.Suite(), pl.suite).fix(apart)
	}
	if err := cmp.Or(old.checkNotExpired(p.now()), old.checkRoomBelow()); err != nil {
		return nil, refusal(CannotIssue, errors.Unwrap(err)).fix("renew it first; or " + apart)
	}
	if _, err := p.keyring.signerWithin(ctx, old); err != nil {
		return nil, err
	}
	n, err := p.conceive(ctx, r, pl)
	if err != nil {
		return nil, err
	}
	forward, err := p.link(ctx, n.authority, old)
	if err != nil {
		return nil, err
	}
	back, err := p.link(ctx, old, n.authority)
	if err != nil {
		return nil, err
	}
	return p.reform(ctx, pl.name, func(f *reform) error {
		if _, err := f.enrol(n); err != nil {
			return err
		}
		for _, l := range []struct {
			signedCA
			subject string
		}{{forward, n.Name}, {back, old.Name}} {
			if _, err := f.record(l.signedCA); err != nil {
				return err
			}
			if err := f.recertify(l.subject, l.issuer, l.cert); err != nil {
				return err
			}
			f.notef("%s lets those who trust %q accept what is under %q", p.folder.certPath(l.subject+linkInfix+l.issuer), l.issuer, l.subject)
			if limit, _ := f.find(l.issuer).cert.Extensions().BasicConstraints(); limit.HasPathLen {
				f.warnf("a link counts as one CA of the path length %d of %q, so deeper paths do not validate through it", limit.PathLen, l.issuer)
			}
		}
		return nil
	})
}
