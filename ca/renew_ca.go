package ca

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A caRenewal certifies the key of one of the PKI's own CAs again.
type caRenewal struct {
	subject, issuer *authority
	previous        *cert.Certificate
	template        *templates.Template // nil for a link
	policies        []cert.OID
}

// planCARenewal returns nil unless s names a certificate of one of the CAs.
func (p *PKI) planCARenewal(tx *store.Tx, s Selector, t *templates.Template) (*caRenewal, error) {
	r, err := p.reader.readRoster(tx)
	if err != nil {
		return nil, err
	}
	// An adopted CA's own certificate need not be on record.
	c := s.Certificate
	if c == nil || len(r.where(func(a *authority) bool { return among([][]byte{a.Certificate}, c) })) == 0 {
		record, err := p.lookUpOne(tx, s)
		if err != nil {
			return nil, err
		}
		if c, err = renewable(record, s); err != nil {
			return nil, err
		}
	}
	key, _ := c.PublicKey()
	a := r.holding(key)
	if a == nil || a.cert == nil {
		return nil, nil
	}
	renewal := &caRenewal{subject: a, issuer: a, previous: a.cert, template: t, policies: r.policies}
	switch {
	case a.isRoot() && !c.Subject().Equal(c.Issuer()):
		if t != nil {
			return nil, refuse(BadRequest, "a link is made from its root's certificate, and from no template").fix("leave out --template")
		}
		if renewal.issuer, renewal.previous = r.issuerOfCA(c), c; renewal.issuer == nil {
			return nil, refuse(NotFound, "the issuer of the link %v is no CA of this PKI", c.Serial())
		}
		return renewal, nil
	case a.isRoot():
	case a.parent == nil || a.parent.current().State == store.External:
		return nil, refuse(CannotIssue, "the parent of CA %q is elsewhere, and only it can renew it", a.Name).
			fix("have it renew the certificate, or sign the request of dlmsca ca request %s; then dlmsca ca import %s", a.Name, a.Name)
	default:
		renewal.issuer = a.parent.current()
	}
	if policies, _ := a.cert.Extensions().Policies(); policies != nil {
		renewal.policies = policies // what the CA has issued may depend on them
	}
	if t == nil {
		renewal.template, err = templateOfCA(tx, a)
	}
	return renewal, cmp.Or(err, checkKind(t, a.isRoot()), renewal.check(r, p.now()))
}

// check is repeated under the store's lock, with the roster of that moment.
func (c *caRenewal) check(r *roster, now time.Time) error {
	subject, issuer := r.find(c.subject.Name), r.find(c.issuer.Name)
	if subject.isRoot() {
		return nil // a retired root, too, must outlast what it has issued
	}
	return cmp.Or(subject.checkOwnStanding(), issuer.canIssue(now))
}

func (p *PKI) renewCA(ctx context.Context, c *caRenewal) (issued *Issued, err error) {
	var signed signedCA
	if c.template == nil {
		signed, err = p.link(ctx, c.subject, c.issuer)
	} else {
		signed, err = p.certifyCA(ctx, c.template, templates.Input{Key: c.subject.key, Previous: c.previous, Policies: c.policies}, c.issuer)
	}
	if err != nil {
		return nil, err
	}
	var namedSerial []string
	if c.template != nil { // a link does not replace the CA's certificate
		namedSerial, err = p.warnOfNamedSerial(ctx, c.subject.Name, signed.cert)
		if err != nil {
			return nil, err
		}
	}
	result, err := p.reform(ctx, c.subject.Name, func(f *reform) (err error) {
		if err := c.check(f.roster, p.now()); err != nil {
			return err
		}
		if issued, err = f.record(signed); err != nil {
			return err
		}
		if end := signed.cert.NotAfter(); c.subject != c.issuer && !end.After(c.previous.NotAfter()) && end.Equal(c.issuer.cert.NotAfter()) {
			f.warnf("the new certificate ends no later than the old one: renew CA %q first", c.issuer.Name)
		}
		if parent := c.subject.parent; parent != nil && parent != c.issuer {
			f.warnf("CA %q is now under %q: those who trust only %q need its old certificate, or a link", c.subject.Name, c.issuer.Name, parent.Name)
		}
		return f.recertify(c.subject.Name, c.issuer.Name, signed.cert)
	})
	if err != nil {
		return nil, err
	}
	issued.Warnings = slices.Concat(result.Warnings, namedSerial)
	return issued, nil
}
