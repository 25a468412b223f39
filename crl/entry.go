package crl

import (
	"iter"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

// An Entry is the revocation of one certificate.
type Entry struct {
	Serial       cert.Serial
	Time         time.Time   // revocationDate
	Reason       cert.Reason // Unspecified is written by leaving reasonCode out
	InvalidSince time.Time   // invalidityDate; zero if not known

	extensions []byte // the crlEntryExtensions element
	issuer     []byte // the content of the certificateIssuer in force
}

// Extensions returns the extensions of a parsed entry in their order.
func (e Entry) Extensions() cert.Extensions {
	if e.extensions == nil {
		return nil
	}
	list, _ := cert.ParseExtensions(e.extensions) // checked by Parse
	return list
}

// Issuer returns the names of the CA that issued the revoked certificate, which
// in an indirect CRL this entry or an earlier one may give (RFC 5280 5.3.3). It
// returns nil if that CA is the CRL's own issuer.
func (e Entry) Issuer() []cert.GeneralName {
	if e.issuer == nil {
		return nil
	}
	names, _ := cert.ParseGeneralNames(e.issuer) // checked by Parse
	return names
}

// Entries returns the entries in their order.
func (l *List) Entries() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		var issuer []byte
		for s := cryptobyte.String(l.entries); !s.Empty(); {
			var e rawEntry
			e.read(&s)
			if e.issuer != nil {
				issuer = e.issuer
			}
			if !yield(e.entry(issuer)) {
				return
			}
		}
	}
}

// A rawEntry is an entry whose serial has not been copied out of the CRL.
// Reading one allocates nothing, unless it names an issuer.
type rawEntry struct {
	Entry
	serial   []byte
	oddities Oddity
}

func (e *rawEntry) entry(issuer []byte) Entry {
	e.Serial = cert.SerialFromBytes(e.serial)
	e.issuer = issuer
	return e.Entry
}

// readSerial reads an entry as far as its serial, which it returns without
// redundant leading bytes.
func readSerial(s *cryptobyte.String) (serial, rest cryptobyte.String, padded, ok bool) {
	ok = s.ReadASN1(&rest, asn1.SEQUENCE) && rest.ReadASN1(&serial, asn1.INTEGER) && !serial.Empty()
	for len(serial) > 1 && (serial[0] == 0 || serial[0] == 0xFF) && serial[0]>>7 == serial[1]>>7 {
		serial = serial[1:]
		padded = true
	}
	return serial, rest, padded, ok
}

func (e *rawEntry) read(s *cryptobyte.String) bool {
	serial, rest, padded, okSerial := readSerial(s)
	when, canonical, okTime := der.ReadTime(&rest)
	e.serial = serial
	e.Time = when
	e.oddities.note(PaddedSerial, padded)
	e.oddities.note(OddTime, !canonical)
	return okSerial && okTime && (rest.Empty() || e.readExtensions(rest))
}

func (e *rawEntry) readExtensions(element []byte) bool {
	list, whole := der.Whole(element, asn1.SEQUENCE)
	var seenReason, seenDate, seenIssuer bool
	canonical, ok := eachExtension(list, func(id []byte, critical bool, value cryptobyte.String) {
		good := true
		switch string(id) {
		case idReasonCode:
			good = !seenReason && e.readReason(value)
			seenReason = true
		case idInvalidityDate:
			good = !seenDate && e.readInvalidityDate(value)
			seenDate = true
		case idCertificateIssuer:
			good = !seenIssuer && e.readIssuer(value)
			seenIssuer = true
		default:
			e.oddities.note(CriticalEntryExtension, critical)
		}
		e.oddities.note(BadEntryExtension, !good)
	})
	e.extensions = element
	e.oddities |= EntryExtensions
	e.oddities.note(IndirectEntries, seenIssuer)
	e.oddities.note(OddExtensions, !canonical)
	return whole && ok
}

func (e *rawEntry) readReason(value cryptobyte.String) bool {
	code, ok := der.Whole(value, asn1.ENUM)
	if !ok || len(code) != 1 || code[0] >= 0x80 {
		return false
	}
	e.Reason = cert.Reason(code[0])
	return true
}

func (e *rawEntry) readInvalidityDate(value cryptobyte.String) bool {
	// RFC 5280 5.3.2: a GeneralizedTime in any year, with seconds and a Z.
	const size = len("..YYYYMMDDHHMMSSZ")
	if !value.PeekASN1Tag(asn1.GeneralizedTime) {
		return false
	}
	e.oddities.note(OddTime, len(value) != size || value[size-1] != 'Z')
	var ok bool
	e.InvalidSince, _, ok = der.ReadTime(&value)
	return ok && value.Empty()
}

func (e *rawEntry) readIssuer(value cryptobyte.String) bool {
	names, ok := der.Whole(value, asn1.SEQUENCE)
	if !ok || len(names) > maxField {
		return false
	}
	if _, err := cert.ParseGeneralNames(names); err != nil {
		return false
	}
	e.issuer = names
	return true
}

// eachExtension walks the content of an Extensions element. It accepts what
// [cert.ParseExtensions] accepts, but allocates nothing, because it runs for
// every entry of a CRL.
func eachExtension(s cryptobyte.String, visit func(id []byte, critical bool, value cryptobyte.String)) (canonical, ok bool) {
	canonical = !s.Empty()
	for !s.Empty() {
		var body, id cryptobyte.String
		okID := s.ReadASN1(&body, asn1.SEQUENCE) && body.ReadASN1(&id, asn1.OBJECT_IDENTIFIER) && der.ValidOID(id)
		critical, canonicalFlag, okFlag := der.ReadFlag(&body, asn1.BOOLEAN)
		value, okValue := der.Whole(body, asn1.OCTET_STRING)
		if !okID || !okFlag || !okValue {
			return false, false
		}
		canonical = canonical && canonicalFlag
		visit(id, critical, value)
	}
	return canonical, true
}
