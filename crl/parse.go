package crl

import (
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

const (
	maxSize = 256 << 20
	// maxField limits the issuer, the extensions and any one entry. Decoded,
	// these take many times the memory of their DER.
	maxField = 64 << 10
)

var errTooLarge = errors.New("the CRL is larger than the limit of 256 MiB")

func errUnreadable(err error) error { return fmt.Errorf("not a readable CRL: %w", err) }

// Parse reads one DER CRL of at most 256 MiB.
func Parse(data []byte) (*List, error) {
	if len(data) > maxSize {
		return nil, errTooLarge
	}
	signed, err := der.ParseSigned(data)
	if err != nil {
		return nil, errUnreadable(err)
	}
	outer, err := keys.ParseAlgorithm(signed.Algorithm)
	if err != nil {
		return nil, errUnreadable(err)
	}
	l, err := ParseTBS(signed.TBS)
	if err != nil {
		return nil, err
	}
	l.raw = data
	l.outer = outer
	l.signature = signed.Signature
	return l, nil
}

// ParseTBS reads a tbsCertList, so that it can be linted before it is signed.
func ParseTBS(tbs []byte) (*List, error) {
	if len(tbs) > maxSize {
		return nil, errTooLarge
	}
	s, ok := der.Whole(tbs, asn1.SEQUENCE)
	if !ok {
		return nil, errUnreadable(errors.New("malformed tbsCertList"))
	}
	l := &List{tbs: tbs}
	for _, read := range [...]func(*cryptobyte.String) error{
		l.readVersion, l.readAlgorithm, l.readIssuer, l.readUpdates, l.readEntries, l.readExtensions,
	} {
		if err := read(&s); err != nil {
			return nil, errUnreadable(err)
		}
	}
	if !s.Empty() {
		return nil, errUnreadable(errors.New("unknown fields follow the entries and extensions"))
	}
	return l, nil
}

func (l *List) readVersion(s *cryptobyte.String) error {
	var version uint8
	if s.PeekASN1Tag(asn1.INTEGER) && !s.ReadASN1Integer(&version) {
		return errors.New("malformed version")
	}
	l.version = int(version) + 1
	return nil
}

// readField reads a SEQUENCE of bounded size and parses it.
func readField[T any](s *cryptobyte.String, name string, parse func([]byte) (T, error)) (value T, err error) {
	var element cryptobyte.String
	if s.ReadASN1Element(&element, asn1.SEQUENCE) {
		if len(element) > maxField {
			return value, fmt.Errorf("%s: larger than the limit of 64 KiB", name)
		}
		value, err = parse(element)
		if err == nil {
			return value, nil
		}
	}
	return value, fmt.Errorf("malformed %s", name)
}

func (l *List) readAlgorithm(s *cryptobyte.String) (err error) {
	l.inner, err = readField(s, "signature algorithm", keys.ParseAlgorithm)
	l.outer = l.inner
	return err
}

func (l *List) readIssuer(s *cryptobyte.String) (err error) {
	l.issuer, err = readField(s, "issuer", cert.ParseName)
	return err
}

func (l *List) readUpdates(s *cryptobyte.String) error {
	var canonical, ok bool
	l.thisUpdate, canonical, ok = der.ReadTime(s)
	if !ok {
		return errors.New("malformed thisUpdate")
	}
	l.oddities.note(OddTime, !canonical)
	if der.PeekTime(*s) {
		l.nextUpdate, canonical, ok = der.ReadTime(s)
		if !ok {
			return errors.New("malformed nextUpdate")
		}
		l.oddities.note(OddTime, !canonical)
	}
	return nil
}

// readEntries checks every entry once, so that later readers cannot fail.
func (l *List) readEntries(s *cryptobyte.String) error {
	var entries cryptobyte.String
	var present bool
	if !s.ReadOptionalASN1(&entries, &present, asn1.SEQUENCE) {
		return errors.New("malformed revokedCertificates")
	}
	l.entries = entries
	l.oddities.note(EmptyEntries, present && entries.Empty())
	for !entries.Empty() {
		l.count++
		var e rawEntry
		before := len(entries)
		if !e.read(&entries) {
			return fmt.Errorf("malformed entry number %d", l.count)
		}
		if before-len(entries) > maxField {
			return fmt.Errorf("entry number %d: larger than the limit of 64 KiB", l.count)
		}
		l.oddities |= e.oddities
	}
	return nil
}

func (l *List) readExtensions(s *cryptobyte.String) (err error) {
	if !s.PeekASN1Tag(der.Explicit(0)) {
		return nil
	}
	var field cryptobyte.String
	if !s.ReadASN1(&field, der.Explicit(0)) {
		return errors.New("malformed crlExtensions")
	}
	list, whole := der.Whole(field, asn1.SEQUENCE)
	if !whole {
		return errors.New("malformed crlExtensions")
	}
	l.extensions, err = readField(&field, "crlExtensions", cert.ParseExtensions)
	canonical, _ := eachExtension(list, func([]byte, bool, cryptobyte.String) {})
	l.oddities.note(OddExtensions, !canonical)
	return err
}

func (o *Oddity) note(oddity Oddity, found bool) {
	if found {
		*o |= oddity
	}
}
