package service

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/store"
)

// LoginByCertificate authenticates a TLS client certificate. It returns the account
// that requested the certificate, and the certificate's record. The client acts with
// that account's current permissions, so withdrawing the account stops its renewals too.
func (s *Service) LoginByCertificate(ctx context.Context, certificate *cert.Certificate) (Caller, ca.Record, error) {
	r, err := s.CheckCredential(ctx, certificate)
	if err != nil {
		return Caller{}, ca.Record{}, err
	} else if r == nil {
		return Caller{}, ca.Record{}, fmt.Errorf("the client's certificate is not from this PKI: %w", access.ErrCredentials)
	}
	purposes, _ := certificate.Extensions().ExtendedKeyUsage()
	allowsClientAuth := purposes == nil || slices.Contains(purposes, cert.OIDClientAuth())
	if r.MayBeCA() || !certificate.KeyUsage().Has(cert.DigitalSignature) || !allowsClientAuth {
		return Caller{}, *r, refuse(ca.Forbidden, "renew it through EST's simplereenroll, with a token",
			"certificate %v cannot be used for client authentication: its key usage is %v", r.Serial, certificate.KeyUsage())
	}
	var history []*store.Entry
	err = s.PKI.Store().View(ctx, func(tx *store.Tx) (err error) {
		history, err = tx.History(r.ID)
		return err
	})
	if err != nil {
		return Caller{}, *r, err
	}
	account, err := s.Accounts.Account(ctx, access.AccountOfActor(history[0].Actor))
	if errors.Is(err, access.ErrCredentials) || err == nil && !account.Requested(r.ID, history[0].Actor) {
		err = refuse(ca.Forbidden, "use a token, or dlmsca on the PKI's folder", "certificate %v was not issued to an account that still exists", r.Serial)
	}
	caller := s.As(account, access.MutualTLS)
	caller.holderID = r.ID
	return caller, *r, err
}

// CheckCredential checks a certificate that a client presents as a credential. It
// returns nil for one from another PKI, and refuses one of ours that would not validate.
func (s *Service) CheckCredential(ctx context.Context, certificate *cert.Certificate) (*ca.Record, error) {
	records, err := s.PKI.Find(ctx, ca.Selector{Certificate: certificate})
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok && refusal.Cause == ca.NotFound {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	switch r := records[0]; {
	case r.Status != ca.Valid:
		return nil, fmt.Errorf("certificate %v is %s: %w", r.Serial, r.Status, access.ErrCredentials)
	case r.RevokedCA != "":
		return nil, fmt.Errorf("certificate %v is under the revoked or held CA %q: %w", r.Serial, r.RevokedCA, access.ErrCredentials)
	}
	return &records[0], s.checkKeyNotCompromised(ctx, certificate)
}

// checkKeyNotCompromised refuses a key if any of its certificates is revoked as
// compromised. A thief may have renewed the certificate before the theft was known.
func (s *Service) checkKeyNotCompromised(ctx context.Context, certificate *cert.Certificate) error {
	key, err := certificate.PublicKey()
	if err != nil {
		return fmt.Errorf("%w: %w", err, access.ErrCredentials)
	}
	return s.PKI.Store().View(ctx, func(tx *store.Tx) error {
		byKey, err := tx.ByKeys(key.Fingerprint())
		for _, other := range byKey[key.Fingerprint()] {
			if reason := other.Revocation.Reason; other.State == store.Revoked && (reason == cert.KeyCompromise || reason == cert.CACompromise) {
				return fmt.Errorf("certificate %v has the same key as %v, which is revoked as compromised: %w", certificate.Serial(), other.Serial, access.ErrCredentials)
			}
		}
		return err
	})
}
