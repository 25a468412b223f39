package personalise

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
)

// Records give access to the certificates that a CA has issued. [ca.PKI] implements them.
//
// It will never get another method, so programs may implement it.
type Records interface {
	Find(context.Context, ca.Selector) ([]ca.Record, error)
	Chain(ctx context.Context, name string) ([]*cert.Certificate, error)
}

// Trust says what a meter's certificates are validated against. If it has neither
// Anchors nor Records, the trust anchor is the CA that issued the client's own
// certificate. That CA must be among the meter's or the client's certificates.
type Trust struct {
	Anchors       []*cert.Certificate
	Intermediates []*cert.Certificate // in addition to those that the meter holds
	CRLs          []*crl.List
	// Records, if not nil, must show each certificate and its CAs as valid.
	// Their root is the anchor if there is no other.
	Records Records
}

// withMeterCAs returns t with the CAs that the meter and the client hold, and with a
// trust anchor if t has none.
func (t Trust) withMeterCAs(ctx context.Context, conn *session, given []*cert.Certificate, own *cert.Certificate) (Trust, error) {
	t.Intermediates = slices.Concat(t.Intermediates, given)
	for i, s := range conn.listed {
		if s.Entity != dlms.CAEntity {
			continue
		}
		c, err := conn.exportListed(ctx, i)
		if err != nil {
			return t, err
		}
		if c != nil { // the path may not need a CA that cannot be exported
			t.Intermediates = append(t.Intermediates, c)
		}
	}
	if len(t.Anchors) > 0 || t.Records != nil {
		return t, nil
	}
	// The signature on the client's own certificate shows which key its issuer has.
	for _, c := range t.Intermediates {
		if key, err := c.PublicKey(); err == nil && c.IsCA() && c.Subject().Equal(own.Issuer()) && own.CheckSignature(key) == nil {
			t.Anchors = []*cert.Certificate{c}
			return t, nil
		}
	}
	return t, hint.Suggest(errors.New("there is no trust anchor for the meter's certificates"), hint.MeterGiveAnchor)
}

func (t Trust) validate(ctx context.Context, c *cert.Certificate, profile profiles.Profile) (Validated, error) {
	options := chain.Options{Anchors: t.Anchors, Intermediates: t.Intermediates, CRLs: t.CRLs}
	if t.Records != nil {
		issuers, err := t.recordedChain(ctx, c)
		if err != nil {
			return Validated{}, err
		}
		options.Intermediates = slices.Concat(t.Intermediates, issuers)
		if len(t.Anchors) == 0 {
			options.Anchors = issuers[max(0, len(issuers)-1):]
		}
	}
	verdict, err := profiles.Verify(c, profiles.VerifyOptions{Chain: options, Profile: profile})
	if verdict == nil {
		return Validated{}, err
	} else if err != nil {
		return Validated{}, refusal{err}
	}
	return Validated{
		Profile: profile, Serial: c.Serial(), Certificate: c,
		Anchor:            verdict.Path[len(verdict.Path)-1].Certificate.Subject().String(),
		RevocationChecked: verdict.RevocationChecked || t.Records != nil,
	}, nil
}

// recordedChain returns the CAs above a certificate, if the records show it and them as valid.
func (t Trust) recordedChain(ctx context.Context, c *cert.Certificate) ([]*cert.Certificate, error) {
	record, err := t.validRecord(ctx, c)
	if err != nil {
		return nil, err
	}
	issuers, err := t.Records.Chain(ctx, record.CA)
	if err != nil {
		return nil, err
	}
	for _, issuer := range issuers {
		// A CA that an external CA certified has no record here.
		if _, err := t.validRecord(ctx, issuer); err != nil && !isNotFound(err) {
			return nil, err
		}
	}
	return issuers, nil
}

// validRecord returns the record of c, and refuses c unless its status is valid.
func (t Trust) validRecord(ctx context.Context, c *cert.Certificate) (ca.Record, error) {
	records, err := t.Records.Find(ctx, ca.Selector{Certificate: c})
	if isNotFound(err) {
		err = hint.Suggest(err, hint.MeterGiveOtherAnchor)
	}
	if err != nil || len(records) == 0 {
		return ca.Record{}, err
	}
	switch r := records[0]; {
	case r.Status == ca.Valid:
		return r, nil
	case r.Status == ca.Pending:
		return r, refuse("personalisation was interrupted: run it again", "certificate %v is still pending", r.Serial)
	case r.Revocation != nil:
		return r, refuse(hint.MeterNeedsNewKeys,
			"certificate %v of %s is %s (%v)", r.Serial, r.Holder(), r.Status, r.Revocation.Reason)
	default:
		return r, refusal{fmt.Errorf("certificate %v of %s is %s", r.Serial, r.Holder(), r.Status)}
	}
}

// withRecordedCertificate adds the meter's signing certificates from the Records to a
// configuration whose model has signatures. Such a meter signs its replies, so its
// certificate cannot be fetched from it. If the lookup fails, the association says
// that the certificate is missing.
func (t Trust) withRecordedCertificate(ctx context.Context, meter dlms.Config) dlms.Config {
	signs := (meter.Model.Protection | meter.Model.Replies()).Has(dlms.Signed)
	if !signs || t.Records == nil || meter.MeterTitle == nil {
		return meter
	}
	records, _ := t.Records.Find(ctx, ca.Selector{Title: meter.MeterTitle, Profile: profiles.DataSign})
	meter.Certificates = slices.Clone(meter.Certificates)
	for _, r := range records {
		if r.Status == ca.Valid && r.RevokedCA == "" && r.Certificate != nil {
			meter.Certificates = append(meter.Certificates, r.Certificate)
		}
	}
	return meter
}
