package records

import (
	"errors"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// A revocation that was recovered from a CRL has a record with only a serial,
// and the store cannot add a key to a record. If the certificate is found later,
// it is kept as a value in LateSpace, under its key's fingerprint, so that the
// revocation blocks that key.
const (
	LateSpace = "late-certificates"

	// LateMarker exists if the space has any certificate. It saves a lookup for each request.
	LateMarker = "any"
)

// SaveLateCertificate keeps the certificate of a record that has only a serial.
// For any other record it does nothing.
func SaveLateCertificate(tx *store.Tx, actor string, r *store.Certificate, der []byte) error {
	if len(r.DER) > 0 || len(der) == 0 {
		return nil
	}
	c, err := cert.Parse(der)
	if err != nil {
		return err
	}
	key := FromCertificate(r.CA, c).Key
	kept, err := ReadLateCertificates(tx, key)
	if err != nil || slices.ContainsFunc(kept, func(other *cert.Certificate) bool { return other.Serial() == r.Serial }) {
		return err
	}
	var bundle []byte
	for _, each := range append(kept, c) {
		bundle = append(bundle, each.PEM()...)
	}
	if err := tx.PutValue(store.Unlogged, LateSpace, LateMarker, nil); err != nil {
		return err
	}
	return tx.PutValue(actor, LateSpace, key.String(), bundle)
}

// ReadLateCertificates returns the late certificates of a key, if there are any.
func ReadLateCertificates(tx *store.Tx, key keys.Fingerprint) ([]*cert.Certificate, error) {
	bundle, err := tx.Value(LateSpace, key.String())
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return cert.Decode(bundle)
}
