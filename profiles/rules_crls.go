package profiles

import (
	"hash/maphash"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
)

// crlRules are RFC 5280 section 5: the Green Book has no profile for CRLs.
var crlRules = []rule{
	{"crl-version", Error, crls, "RFC 5280 5.1.2.1", "version 2", func(v *target) *violation {
		if v.list.Version() != 2 {
			return found("version %d", v.list.Version())
		}
		return nil
	}},
	{"crl-issuer-key-usage", Error, crls, "RFC 5280 4.2.1.3", "an issuer that may sign CRLs", withIssuer(func(v *target) *violation {
		return issuerLacks(v.issuer, cert.CRLSign)
	})},
	{"crl-next-update-missing", Error, crls, "RFC 5280 5.1.2.5", "a nextUpdate", func(v *target) *violation {
		return foundIf(v.list.NextUpdate().IsZero(), "no nextUpdate")
	}},
	{"crl-next-update-early", Error, crls, "RFC 5280 5.1.2.5", "a nextUpdate after thisUpdate", func(v *target) *violation {
		this := v.list.ThisUpdate()
		next := v.list.NextUpdate()
		if !next.IsZero() && !next.After(this) {
			return found("thisUpdate %s and nextUpdate %s", formatTime(this), formatTime(next))
		}
		return nil
	}},
	{"crl-time-encoding", Error, crls, "RFC 5280 5.1.2.4", timeNotation, hasOddity(crl.OddTime, "a time in another notation")},
	{"crl-authority-key-id-missing", Error, crls, "RFC 5280 5.2.1", "the extension authorityKeyIdentifier", func(v *target) *violation {
		return foundIf(!v.has(cert.OIDAuthorityKeyID()), "no authorityKeyIdentifier")
	}},
	{"crl-number-missing", Error, crls, "RFC 5280 5.2.3", "the extension cRLNumber", func(v *target) *violation {
		return foundIf(!v.has(crl.OIDNumber()), "no cRLNumber")
	}},
	{"crl-number-too-long", Error, crls, "RFC 5280 5.2.3", "a cRLNumber of at most 20 octets", func(v *target) *violation {
		n, _ := v.list.Number()
		return foundIf(n != nil && n.BitLen() >= 8*maxSerial, "a cRLNumber of more than 20 octets")
	}},
	{"crl-extensions-encoding", Error, crls, "X.690 11.1, 11.5", "at least one extension in each list of them, with critical left out or written as FF",
		hasOddity(crl.OddExtensions, "a list of extensions that is not DER")},
	{"crl-extension-malformed", Error, crls, "RFC 5280 5.2", "values with the syntax of their extensions", func(v *target) *violation {
		_, errKeyID := v.extensions.AuthorityKeyID()
		_, errNumber := v.list.Number()
		_, errBase := v.list.BaseNumber()
		_, errScope := v.list.Scope()
		for _, err := range [...]error{errKeyID, errNumber, errBase, errScope} {
			if err != nil {
				return found("a %v", err)
			}
		}
		return nil
	}},
	{"crl-extension-criticality", Error, crls, "RFC 5280 5.2", "deltaCRLIndicator and issuingDistributionPoint critical, and no others",
		extensionsThat("the wrong critical flag on", func(e cert.Extension) bool {
			return e.Critical != (e.ID == crl.OIDDeltaIndicator() || e.ID == crl.OIDIssuingDistributionPoint())
		})},
	{"crl-entries-empty", Error, crls, "RFC 5280 5.1.2.6", "no revokedCertificates field when nothing is revoked", hasOddity(crl.EmptyEntries, "an empty revokedCertificates")},
	{"crl-entry-serial-encoding", Error, crls, "X.690 8.3.2", "serials in the fewest octets", hasOddity(crl.PaddedSerial, "a serial with a needless leading octet")},
	// This is only a warning, since a CA must be able to revoke any certificate that
	// it issued.
	{"crl-entry-serial-range", Warning, crls, "RFC 5280 4.1.2.2", "positive serials of at most 20 octets", func(v *target) *violation { return v.entries.serial }},
	{"crl-entry-repeated", Warning, crls, "RFC 5280 5.1.2.6", "one entry for each certificate", func(v *target) *violation { return v.entries.repeated }},
	{"crl-entry-date", Warning, crls, "RFC 5280 5.1.2.6", "no revocation later than thisUpdate", func(v *target) *violation { return v.entries.date }},
	{"crl-entry-reason", Error, crls, "RFC 5280 5.3.1", "a defined reason, and removeFromCRL only in a delta CRL", func(v *target) *violation { return v.entries.reason }},
	{"crl-entry-extension-malformed", Error, crls, "RFC 5280 5.3", "reasonCode, invalidityDate and certificateIssuer well formed, and at most once in an entry",
		hasOddity(crl.BadEntryExtension, "an entry extension that is malformed or repeated")},
	{"crl-entry-extension-critical", Error, crls, "RFC 5280 5.3", "no unknown critical entry extension",
		hasOddity(crl.CriticalEntryExtension, "an entry with an unknown critical extension")},
	{"crl-entry-issuer", Error, crls, "RFC 5280 5.3.3", "certificateIssuer only in an indirect CRL", func(v *target) *violation {
		scope, _ := v.list.Scope()
		return foundIf(v.list.Has(crl.IndirectEntries) && !scope.Indirect, "a certificateIssuer in a direct CRL")
	}},
}

func hasOddity(o crl.Oddity, text string) check {
	return func(v *target) *violation { return foundIf(v.list.Has(o), text) }
}

// entryViolations holds the first violation of each kind, so that a million entries
// are read once and give a report of a few lines.
type entryViolations struct{ serial, repeated, date, reason *violation }

func checkEntries(l *crl.List) (violations entryViolations) {
	_, delta := l.Extensions().Find(crl.OIDDeltaIndicator())
	direct := !l.Has(crl.IndirectEntries) // two CAs may use one serial
	// Only hashes of the serials are kept, to save memory. A match is confirmed in
	// the CRL itself.
	seed := maphash.MakeSeed()
	seen := make(map[uint64]struct{}, l.Len())
	for e := range l.Entries() {
		if violations.serial == nil && (!e.Serial.Positive() || e.Serial.Len() > maxSerial) {
			violations.serial = found("the serial %v", e.Serial)
		}
		if violations.repeated == nil && direct {
			before := len(seen)
			seen[maphash.Comparable(seed, e.Serial)] = struct{}{}
			if len(seen) == before && listedTwice(l, e.Serial) {
				violations.repeated = found("the serial %v more than once", e.Serial)
			}
		}
		if violations.date == nil && e.Time.After(l.ThisUpdate()) {
			violations.date = found("the serial %v revoked at %s", e.Serial, formatTime(e.Time))
		}
		if violations.reason == nil && (!e.Reason.Valid() || e.Reason == cert.RemoveFromCRL && !delta) {
			violations.reason = found("%v for the serial %v", e.Reason, e.Serial)
		}
	}
	return violations
}

func listedTwice(l *crl.List, serial cert.Serial) bool {
	n := 0
	for range l.Lookup(serial) {
		n++
		if n == 2 {
			break
		}
	}
	return n == 2
}
