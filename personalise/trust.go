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

// Records are a CA's knowledge of what it issued. [ca.PKI] has them.
//
// It will never get another method, so programs may implement it.
type Records interface {
	Find(context.Context, ca.Selector) ([]ca.Record, error)
	Chain(ctx context.Context, name string) ([]*cert.Certificate, error)
}

// Trust says what a meter's certificates are validated against. With neither
// Anchors nor Records, that is the CA which issued the client's own certificate,
// taken from among the meter's or the client's certificates.
type Trust struct {
	Anchors       []*cert.Certificate
	Intermediates []*cert.Certificate // beside those that the meter holds
	CRLs          []*crl.List
	// Records, if not nil, must show each certificate and its CAs as valid.
	// Their root is the anchor if there is no other.
	Records Records
}

// withMeterCAs adds the CAs that meter and client hold, and an anchor if t has none.
func (t Trust) withMeterCAs(ctx context.Context, v *session, given []*cert.Certificate, own *cert.Certificate) (Trust, error) {
	t.Intermediates = slices.Concat(t.Intermediates, given)
	for i, s := range v.listed {
		if s.Entity != dlms.CAEntity {
			continue
		}
		c, err := v.exportListed(ctx, i)
		if err != nil {
			return t, err
		}
		if c != nil { // the path may do without it
			t.Intermediates = append(t.Intermediates, c)
		}
	}
	if len(t.Anchors) > 0 || t.Records != nil {
		return t, nil
	}
	// The signature on the client's own certificate vouches for its issuer's key.
	for _, c := range t.Intermediates {
		if key, err := c.PublicKey(); err == nil && c.IsCA() && c.Subject().Equal(own.Issuer()) && own.CheckSignature(key) == nil {
			t.Anchors = []*cert.Certificate{c}
			return t, nil
		}
	}
	return t, hint.With(errors.New("there is no trust anchor for the meter's certificates"), "name the root with --anchor, or the PKI's folder with --dir")
}

func (t Trust) validate(ctx context.Context, c *cert.Certificate, profile profiles.Profile) (Validated, error) {
	options := chain.Options{Anchors: t.Anchors, Intermediates: t.Intermediates, CRLs: t.CRLs}
	if t.Records != nil {
		issuers, err := t.recordedChain(ctx, c)
		if err != nil {
			return Validated{}, err
		}
		if options.Intermediates = slices.Concat(t.Intermediates, issuers); len(t.Anchors) == 0 {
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

// recordedChain returns the CAs above a certificate, if all stand as valid.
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
		// A CA that was certified elsewhere has no record here.
		if _, err := t.validRecord(ctx, issuer); err != nil && !isNotFound(err) {
			return nil, err
		}
	}
	return issuers, nil
}

func (t Trust) validRecord(ctx context.Context, c *cert.Certificate) (ca.Record, error) {
	records, err := t.Records.Find(ctx, ca.Selector{Certificate: c})
	if isNotFound(err) {
		err = hint.With(err, "if it is from another PKI, name that PKI's root with --anchor")
	}
	if err != nil || len(records) == 0 {
		return ca.Record{}, err
	}
	switch r := records[0]; {
	case r.Status == ca.Valid:
		return r, nil
	case r.Status == ca.Pending:
		return r, refuse("personalisation was cut off: run it again", "certificate %v is still pending", r.Serial)
	case r.Revocation != nil:
		return r, refuse("to give this meter new keys: dlmsca meter personalise --meter ADDRESS --replace",
			"certificate %v of %s is %s (%v)", r.Serial, r.Holder(), r.Status, r.Revocation.Reason)
	default:
		return r, refusal{fmt.Errorf("certificate %v of %s is %s", r.Serial, r.Holder(), r.Status)}
	}
}
