package records

import (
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
