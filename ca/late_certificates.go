package ca

import (
	"errors"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// A revocation that was recovered from a CRL has a record with only a serial,
// and the store cannot add a key to a record. If the certificate is found later,
// it is kept as a value in lateSpace, under its key's fingerprint, so that the
// revocation blocks that key.
const (
	lateSpace = "late-certificates"

	// lateMarker exists if the space has any certificate. It saves a lookup for each request.
	lateMarker = "any"
)

// keepLateCertificate keeps the certificate of a record that has only a serial.
// For any other record it does nothing.
func keepLateCertificate(tx *store.Tx, actor string, r *store.Certificate, der []byte) error {
	if len(r.DER) > 0 || len(der) == 0 {
		return nil
	}
	c, err := cert.Parse(der)
	if err != nil {
		return err
	}
	key := recordOf(r.CA, c).Key
	kept, err := readLateCertificates(tx, key)
	if err != nil || slices.ContainsFunc(kept, func(other *cert.Certificate) bool { return other.Serial() == r.Serial }) {
		return err
	}
	var bundle []byte
	for _, each := range append(kept, c) {
		bundle = append(bundle, each.PEM()...)
	}
	if err := tx.PutValue(store.Unlogged, lateSpace, lateMarker, nil); err != nil {
		return err
	}
	return tx.PutValue(actor, lateSpace, key.String(), bundle)
}

func readLateCertificates(tx *store.Tx, key keys.Fingerprint) ([]*cert.Certificate, error) {
	bundle, err := tx.Value(lateSpace, key.String())
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return cert.Decode(bundle)
}

// loadLateCertificates adds the revoked late certificates of the jobs' keys to the ledger.
func loadLateCertificates(l *ledger, tx *store.Tx, jobs []*job) error {
	_, err := tx.Value(lateSpace, lateMarker)
	if errors.Is(err, store.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	for _, j := range jobs {
		late, err := readLateCertificates(tx, j.fingerprint)
		if err != nil {
			return err
		}
		for _, c := range late {
			if err := addLateCertificate(l, tx, c); err != nil {
				return err
			}
		}
	}
	return nil
}

func addLateCertificate(l *ledger, tx *store.Tx, c *cert.Certificate) error {
	issuer := l.roster.issuerOfCA(c)
	if issuer == nil {
		return nil
	}
	stored, err := issuer.recordsOf(tx, c)
	if err != nil || len(stored) == 0 || !stored[0].State.Listed() {
		return err
	}
	r := recordOf(issuer.Name, c)
	r.ID = stored[0].ID
	r.State = stored[0].State
	r.Revocation = stored[0].Revocation
	if !slices.ContainsFunc(l.byKey[r.Key], func(other *store.Certificate) bool { return other.ID == r.ID }) {
		l.byKey[r.Key] = slices.Insert(l.byKey[r.Key], 0, r)
	}
	return nil
}
