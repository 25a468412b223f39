package records

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/store"
)

// oidExpiredCertsOnCRL is an extension of X.509. It says that the CRL lists every revoked
// certificate that expired at a given time or later.
var oidExpiredCertsOnCRL, _ = cert.ParseOID("2.5.29.60")

// CutoffExtension marks a CRL that may lack certificates which expired before cutoff.
func CutoffExtension(cutoff time.Time) cert.Extension {
	return cert.Extension{ID: oidExpiredCertsOnCRL, Value: der.AppendGeneralizedTime(nil, cutoff)}
}

// CutoffOf returns the time in a CRL's [CutoffExtension], or zero.
func CutoffOf(list *crl.List) time.Time {
	e, _ := list.Extensions().Find(oidExpiredCertsOnCRL)
	value := cryptobyte.String(e.Value)
	cutoff, _, _ := der.ReadTime(&value)
	return cutoff
}

// MayLeaveCRL reports whether a CRL with this cutoff may lack a certificate. CRLs
// are also the source from which lost revocations are recovered, so they keep what
// still matters after expiry: a compromise, which blocks the key; a hold; and a CA,
// whose revocation stops its renewal.
func MayLeaveCRL(r *store.Certificate, cutoff time.Time) bool {
	hasExpired := !r.NotAfter.IsZero() && r.NotAfter.Before(cutoff)
	return hasExpired && r.State == store.Revoked && !IsCompromise(r.Revocation.Reason) && !r.Profile.IsCA()
}

// gapSpace holds a time for each CA whose revocations have a gap: those of certificates
// that expired before that time may be lost.
const gapSpace = "revocation-gaps"

// NoteGap records that a CRL, which is newer than the store's, may have dropped
// revocations that the store never had. Call it before the CRL is recorded.
//
// A CRL drops only what was revoked before its cutoff. So there is no gap if the store
// has a CRL of that time or later.
func (m *CRLMerge) NoteGap(list *crl.List) error {
	cutoff := CutoffOf(list)
	if m.State == store.External || !m.CRL.ThisUpdate.Before(cutoff) {
		return nil
	}
	known, err := gapOf(m.Tx, m.Name)
	if err != nil || !known.Before(cutoff) {
		return err
	}
	m.cutoff = cutoff
	return m.Tx.PutValue(store.Unlogged, gapSpace, m.Name, []byte(cutoff.Format(time.RFC3339)))
}

// gapOf returns the time that NoteGap has recorded for a CA, or zero.
func gapOf(tx *store.Tx, name string) (time.Time, error) {
	value, err := tx.Value(gapSpace, name)
	if errors.Is(err, store.ErrNotFound) {
		return time.Time{}, nil
	}
	if err != nil {
		return time.Time{}, err
	}
	cutoff, err := time.Parse(time.RFC3339, string(value))
	if err != nil {
		return time.Time{}, fmt.Errorf("%w: the gap in the revocations of CA %q: %w", store.ErrDamaged, name, err)
	}
	return cutoff, nil
}

// MayHaveLostRevocation reports whether a certificate that is on record as valid may
// have been revoked, and then dropped from the CRL that the store was recovered from.
func MayHaveLostRevocation(tx *store.Tx, r *store.Certificate, now time.Time) (bool, error) {
	if r.State != store.Valid || r.Profile.IsCA() || !now.After(r.NotAfter) {
		return false, nil
	}
	cutoff, err := gapOf(tx, r.CA)
	return r.NotAfter.Before(cutoff), err
}
