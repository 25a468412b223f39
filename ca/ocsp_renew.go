package ca

import (
	"context"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// renewResponderAfter is a third of a responder certificate's validity, which leaves
// two days to fix a CA that cannot sign.
const renewResponderAfter = 24 * time.Hour

// A delegate is a responder's key and certificate for one CA (RFC 6960 4.2.2.2).
type delegate struct {
	ca          string
	key         signing.ResponderKey
	certificate *cert.Certificate
	issued      time.Time
}

// isUsable reports whether there is a certificate that is valid now, and on record
// as valid. An operator may have revoked it, or a rollback may have lost it.
func (d *delegate) isUsable(known recordsBySerial, now time.Time) bool {
	if d == nil || now.Before(d.certificate.NotBefore()) || now.After(d.certificate.NotAfter()) {
		return false
	}
	record := records.IssuedBy(known[d.certificate.Serial()], d.ca)
	return record != nil && record.State == store.Valid
}

func (r *Responder) currentDelegates() map[string]*delegate {
	delegates := map[string]*delegate{}
	r.delegates.Range(func(name, d any) bool {
		delegates[name.(string)] = d.(*delegate)
		return true
	})
	return delegates
}

// A ResponderStatus describes a responder's certificate from one CA.
type ResponderStatus struct {
	CA string
	// Certificate is nil if the responder has no valid one.
	Certificate *cert.Certificate
	// Renewed says that this call has issued the certificate.
	Renewed bool
	// Err is why a certificate that is due could not be issued.
	Err error
}

// Renew gives the responder a new key and certificate from each CA whose last one is
// missing, revoked or a day old. A certificate is valid for three days, and is on
// record before it is used. One CA's failure does not stop the others: Renew returns
// an error only if the store cannot be read.
func (r *Responder) Renew(ctx context.Context) ([]ResponderStatus, error) {
	r.renewing.Lock()
	defer r.renewing.Unlock()
	now := r.pki.now()
	delegates := r.currentDelegates()
	var cas *hierarchy.Hierarchy
	var known recordsBySerial
	err := r.pki.store.View(ctx, func(tx *store.Tx) (err error) {
		cas, err = r.pki.reader.Read(tx)
		if err != nil {
			return err
		}
		var serials []cert.Serial
		for _, d := range delegates {
			serials = append(serials, d.certificate.Serial())
		}
		known, err = tx.BySerials(serials...)
		return err
	})
	if err != nil {
		return nil, err
	}
	var statuses []ResponderStatus
	for _, a := range answeredCAs(cas, now) {
		status := ResponderStatus{CA: a.Name}
		current := delegates[a.Name]
		if current.isUsable(known, now) {
			status.Certificate = current.certificate
		}
		if status.Certificate == nil || now.Sub(current.issued) >= renewResponderAfter {
			renewed, err := r.issueDelegate(ctx, a, cas.Policies, now)
			status.Err = err
			if err == nil {
				r.delegates.Store(a.Name, renewed)
				status.Certificate = renewed.certificate
				status.Renewed = true
			}
		}
		statuses = append(statuses, status)
	}
	return statuses, nil
}

// issueDelegate tries a failed commit again with the same certificate. Such a commit
// may still take effect, so a store in trouble would otherwise get a record each time.
func (r *Responder) issueDelegate(ctx context.Context, a *hierarchy.Authority, policies []cert.OID, now time.Time) (d *delegate, err error) {
	d = r.unrecorded[a.Name]
	if d == nil || now.Sub(d.issued).Abs() > time.Hour {
		d, err = r.pki.signDelegate(ctx, a, policies, now)
		if err != nil {
			return nil, err
		}
		r.unrecorded[a.Name] = d
	}
	if err := r.pki.recordDelegate(ctx, d); err != nil {
		return nil, err
	}
	delete(r.unrecorded, a.Name)
	return d, nil
}

func (p *PKI) signDelegate(ctx context.Context, a *hierarchy.Authority, policies []cert.OID, now time.Time) (*delegate, error) {
	signer, err := p.keyring.Signer(ctx, a)
	if err != nil {
		return nil, err
	}
	key, err := signing.NewResponderKey(a.Key.Suite())
	if err != nil {
		return nil, err
	}
	approved, err := rules.BuildResponder(a, key.Public(), policies, now)
	if err != nil {
		return nil, err
	}
	certificate, err := signer.SignCertificate(approved)
	if err != nil {
		return nil, err
	}
	return &delegate{ca: a.Name, key: key, certificate: certificate, issued: now}, nil
}

func (p *PKI) recordDelegate(ctx context.Context, d *delegate) error {
	return p.store.Update(ctx, func(tx *store.Tx) error {
		cas, err := p.reader.Read(tx)
		if err != nil {
			return err
		}
		issuer, err := cas.Choose(d.ca)
		if err != nil {
			return err
		}
		if err := issuer.CheckNotRevoked(); err != nil {
			return err
		}
		known, err := issuer.RecordsOf(tx, d.certificate)
		if err != nil || len(known) > 0 {
			return err
		}
		record := records.FromCertificate(d.ca, d.certificate)
		record.Profile = profiles.OCSPResponder
		return tx.AddCertificates(store.Addition{Actor: actorOf(ctx), Certificate: record})
	})
}
