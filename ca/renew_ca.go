package ca

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A caRenewal certifies the key of one of the PKI's own CAs again.
type caRenewal struct {
	subject, issuer *hierarchy.Authority
	previous        *cert.Certificate
	template        *templates.Template // nil for a link certificate
	policies        []cert.OID
}

// planCARenewal returns nil unless s names a certificate of one of the CAs.
func (p *PKI) planCARenewal(tx *store.Tx, s Selector, t *templates.Template) (*caRenewal, error) {
	cas, err := p.reader.Read(tx)
	if err != nil {
		return nil, err
	}
	// An adopted CA's own certificate need not be on record.
	c := s.Certificate
	if c == nil || len(cas.Where(func(a *hierarchy.Authority) bool { return records.ContainsDER([][]byte{a.Certificate}, c) })) == 0 {
		record, err := p.lookUpOne(tx, s)
		if err != nil {
			return nil, err
		}
		if c, err = renewable(record, s); err != nil {
			return nil, err
		}
	}
	key, _ := c.PublicKey()
	a := cas.WithKey(key)
	if a == nil || a.Cert == nil {
		return nil, nil
	}
	renewal := &caRenewal{subject: a, issuer: a, previous: a.Cert, template: t, policies: cas.Policies}
	switch {
	case a.IsRoot() && !c.Subject().Equal(c.Issuer()):
		if t != nil {
			return nil, refusal.Suggest(refusal.New(BadRequest, "a link certificate is made from its root's certificate, and not from a template"), hint.OmitTemplate)
		}
		renewal.issuer = cas.IssuerOf(c)
		renewal.previous = c
		if renewal.issuer == nil {
			return nil, refusal.New(NotFound, "the issuer of the link certificate %v is not a CA of this PKI", c.Serial())
		}
		return renewal, nil
	case a.IsRoot():
	case a.ParentCA == nil || a.ParentCA.Current().State == store.External:
		return nil, refusal.Suggest(refusal.New(CannotIssue, "the parent of CA %q is external, and only it can renew it", a.Name),
			hint.RenewAtParent, a.Name)
	default:
		renewal.issuer = a.ParentCA.Current()
	}
	if policies, _ := a.Cert.Extensions().Policies(); policies != nil {
		renewal.policies = policies // what the CA has issued may depend on them
	}
	if t == nil {
		renewal.template, err = templateOfCA(tx, a)
	}
	return renewal, cmp.Or(err, checkKind(t, a.IsRoot()), renewal.check(cas, p.now()))
}

// check refuses a renewal of a blocked key, or by a CA that cannot issue. It is
// repeated under the store's lock.
func (c *caRenewal) check(cas *hierarchy.Hierarchy, now time.Time) error {
	subject := cas.Find(c.subject.Name)
	issuer := cas.Find(c.issuer.Name)
	if subject.IsRoot() {
		return nil // a retired root may be renewed too, to stay valid as long as its certificates
	}
	return cmp.Or(subject.CheckKeyNotBlocked(), issuer.CanIssue(now))
}

func (p *PKI) renewCA(ctx context.Context, c *caRenewal) (issued *Issued, err error) {
	var signed signedCA
	if c.template == nil {
		signed, err = p.signLink(ctx, c.subject, c.issuer)
	} else {
		signed, err = p.certifyCA(ctx, c.template, templates.Input{Key: c.subject.Key, Previous: c.previous, Policies: c.policies}, c.issuer)
	}
	if err != nil {
		return nil, err
	}
	var namedSerial []string
	if c.template != nil { // a link certificate does not replace the CA's certificate
		namedSerial, err = p.warnOfNamedSerial(ctx, c.subject.Name, signed.cert)
		if err != nil {
			return nil, err
		}
	}
	result, err := p.changeCAs(ctx, c.subject.Name, func(tx *caTx) (err error) {
		if err := c.check(tx.Hierarchy, p.now()); err != nil {
			return err
		}
		if issued, err = tx.record(signed); err != nil {
			return err
		}
		if end := signed.cert.NotAfter(); c.subject != c.issuer && !end.After(c.previous.NotAfter()) && end.Equal(c.issuer.Cert.NotAfter()) {
			tx.warnf("the new certificate expires no later than the old one: renew CA %q first", c.issuer.Name)
		}
		if parent := c.subject.ParentCA; parent != nil && parent != c.issuer {
			tx.warnf("CA %q is now under %q: those who trust only %q need its old certificate, or a link certificate", c.subject.Name, c.issuer.Name, parent.Name)
		}
		return tx.recertify(c.subject.Name, c.issuer.Name, signed.cert)
	})
	if err != nil {
		return nil, err
	}
	issued.Warnings = slices.Concat(result.Warnings, namedSerial)
	return issued, nil
}

// warnOfNamedSerial returns a warning if valid certificates of the named CA name
// another of its certificates than the renewed one. It reads all the CA's
// records, so it must not run under the store's write lock.
func (p *PKI) warnOfNamedSerial(ctx context.Context, name string, renewed *cert.Certificate) ([]string, error) {
	count := 0
	now := p.now()
	err := p.store.EachCertificate(ctx, store.Query{CA: name}, func(r *store.Certificate) error {
		if !r.Adopted || r.DER == nil || r.State == store.Revoked || r.NotAfter.Before(now) {
			return nil
		}
		c, err := cert.Parse(r.DER)
		if err != nil {
			return fmt.Errorf("certificate %v in the store: %w", r.Serial, err)
		}
		if serial, named := records.IssuerSerialOf(c); named && serial != renewed.Serial() && !records.SameKey(c, renewed) {
			count++
		}
		return nil
	})
	if err != nil || count == 0 {
		return nil, err
	}
	return []string{fmt.Sprintf("OpenSSL rejects, under the new certificate of CA %q, the valid certificates that name the old one's serial (%d): "+
		"give relying parties both CA certificates (the old one is kept as %s.old-TIME), or renew those certificates", name, count, p.folder.CertPath(name))}, nil
}
