package ca

import (
	"context"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// RenewOptions may be left zero.
type RenewOptions struct {
	// Template takes the place of the one that the certificate was made from.
	// It must be of the same profile.
	Template *templates.Template
	// MaxPerDay, if not zero, makes [PKI.Renew] refuse a key that has had this
	// many certificates within 24 hours. The refusal's cause is [Forbidden].
	MaxPerDay int
	// Due makes [PKI.RenewDue] renew only what [PKI.Health] reports, so that
	// short-lived certificates are left until their last quarter. The query's
	// ExpiresBefore may then be zero, for the default of [HealthOptions.Within].
	Due bool
}

// Renew certifies a certificate's key again, with a new serial and validity,
// under its CA or that CA's successor. The old certificate stays as it is, and
// the new one gets its lot, note and requested validity.
//
// For one of the PKI's own CAs, the new certificate replaces the CA's current one,
// also in certs/NAME.pem. A root signs its own new certificate. Renewing a link
// certificate gives a new link certificate.
func (p *PKI) Renew(ctx context.Context, s Selector, opts RenewOptions) (*Issued, error) {
	var j *job
	var own *caRenewal
	err := p.store.View(ctx, func(tx *store.Tx) (err error) {
		own, err = p.planCARenewal(tx, s, opts.Template)
		if own != nil || err != nil {
			return err
		}
		r, err := p.lookUpOne(tx, s)
		if err != nil {
			return err
		}
		if err := p.checkRevocationKnown(tx, r); err != nil {
			return err
		}
		j = p.newRenewalJob(ctx, r, s, opts.Template, func() (*templates.Template, error) { return records.TemplateOf(tx, r) })
		return nil
	})
	if err != nil {
		return nil, err
	}
	if own != nil {
		return p.renewCA(ctx, own)
	}
	j.MaxPerDay = opts.MaxPerDay
	return p.signAndCommit(ctx, j)
}

// checkRevocationKnown refuses an expired certificate whose revocation the store may have lost.
func (p *PKI) checkRevocationKnown(tx *store.Tx, r *store.Certificate) error {
	mayBeRevoked, err := records.MayHaveLostRevocation(tx, r, p.now())
	if err != nil || !mayBeRevoked {
		return err
	}
	return refusal.WithFix(refusal.New(IsRevoked, "certificate %v has expired and may have been revoked: the store was recovered from a CRL that leaves out expired certificates", r.Serial),
		"check that its holder is still entitled to a certificate, and then issue one from a CSR")
}

// newRenewalJob returns the admitted job that renews r, from t or else its original
// template.
func (p *PKI) newRenewalJob(ctx context.Context, r *store.Certificate, s Selector, t *templates.Template, original func() (*templates.Template, error)) *job {
	j := newJob(ctx, Request{Template: t, CA: r.CA, Lot: r.Lot, Note: r.Note, Validity: r.RequestedValidity})
	j.Previous, j.err = renewable(r, s)
	if j.err == nil && t == nil {
		j.Template, j.err = original()
	}
	if j.err != nil {
		return j
	}
	j.err = j.AdmitRenewal(p.opts.Online)
	return j
}

// renewable returns the certificate of r, or a refusal if it cannot be renewed.
func renewable(r *store.Certificate, s Selector) (*cert.Certificate, error) {
	switch {
	case r.State.Listed():
		return nil, refusal.WithFix(refusal.New(IsRevoked, "certificate %v is %s", r.Serial, records.DescribeRevocation(r)), "create a new key, and a CSR for it")
	case r.Profile == profiles.OCSPResponder && !r.Adopted:
		return nil, refusal.New(BadRequest, "certificate %v belongs to an OCSP responder, which renews it by itself", r.Serial)
	case r.State == store.Pending:
		return nil, refusal.Suggest(refusal.New(BadRequest, "certificate %v is pending: its meter has not confirmed it", r.Serial), hint.PersonaliseAgain)
	case r.DER != nil:
		return cert.Parse(r.DER)
	case s.Certificate != nil:
		return s.Certificate, nil
	}
	return nil, refusal.WithFix(refusal.New(BadRequest, "certificate %v was adopted without its file", r.Serial), "name the certificate's file instead of its serial")
}
