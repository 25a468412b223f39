package cert

import (
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/keys"
)

const maxSize = 64 << 10

// Parse reads one DER certificate of at most 64 KiB.
func Parse(data []byte) (*Certificate, error) {
	signed, err := der.ParseSigned(data)
	if err != nil {
		return nil, errUnreadable(err)
	}
	c, err := ParseTBS(signed.TBS)
	if err != nil {
		return nil, err
	}
	if len(data) > maxSize {
		return nil, errTooLarge
	}
	if c.outer, err = keys.ParseAlgorithm(signed.Algorithm); err != nil {
		return nil, errUnreadable(err)
	}
	c.raw = data
	c.signature = signed.Signature
	return c, nil
}

// ParseTBS reads a tbsCertificate, so that it can be linted before it is signed.
func ParseTBS(tbs []byte) (*Certificate, error) {
	if len(tbs) > maxSize {
		return nil, errTooLarge
	}
	s, ok := der.Whole(tbs, asn1.SEQUENCE)
	if !ok {
		return nil, errUnreadable(errors.New("malformed tbsCertificate"))
	}
	c := &Certificate{tbs: tbs}
	for _, field := range tbsFields {
		s, ok = field.read(c, s)
		if !ok {
			return nil, errUnreadable(errors.New("malformed " + field.name))
		}
	}
	if !s.Empty() {
		return nil, errUnreadable(errors.New("unknown fields follow the extensions"))
	}
	c.outer = c.inner
	c.key = new(lazyKey)
	return c, nil
}

var errTooLarge = errors.New("the certificate is larger than the limit of 64 KiB")

func errUnreadable(err error) error { return fmt.Errorf("not a readable certificate: %w", err) }

// tbsFields lists the fields of RFC 5280 4.1 in order. Each reader returns the bytes
// that follow its field.
var tbsFields = []struct {
	name string
	read func(*Certificate, cryptobyte.String) (cryptobyte.String, bool)
}{
	{"version", readVersion},
	{"serialNumber", readSerial},
	{"signature algorithm", readAlgorithm},
	{"issuer", func(c *Certificate, s cryptobyte.String) (cryptobyte.String, bool) { return readName(&c.issuer, s) }},
	{"validity", readValidity},
	{"subject", func(c *Certificate, s cryptobyte.String) (cryptobyte.String, bool) { return readName(&c.subject, s) }},
	{"subjectPublicKeyInfo", readPublicKey},
	{"unique identifiers", readUniqueIDs},
	{"extensions", readExtensions},
}

func readVersion(c *Certificate, s cryptobyte.String) (cryptobyte.String, bool) {
	var field cryptobyte.String
	var present bool
	var version uint8
	ok := s.ReadOptionalASN1(&field, &present, der.Explicit(0)) &&
		(!present || field.ReadASN1Integer(&version) && field.Empty())
	c.version = int(version) + 1
	return s, ok
}

func readSerial(c *Certificate, s cryptobyte.String) (cryptobyte.String, bool) {
	var content cryptobyte.String
	ok := s.ReadASN1(&content, asn1.INTEGER) && !content.Empty()
	c.serial = SerialFromBytes(content)
	c.noteOddity(PaddedSerial, c.serial.Len() != len(content))
	return s, ok
}

func readAlgorithm(c *Certificate, s cryptobyte.String) (cryptobyte.String, bool) {
	var element cryptobyte.String
	var err error
	ok := s.ReadASN1Element(&element, asn1.SEQUENCE)
	c.inner, err = keys.ParseAlgorithm(element)
	return s, ok && err == nil
}

func readName(name *Name, s cryptobyte.String) (cryptobyte.String, bool) {
	var element cryptobyte.String
	var err error
	ok := s.ReadASN1Element(&element, asn1.SEQUENCE)
	*name, err = ParseName(element)
	return s, ok && err == nil
}

func readValidity(c *Certificate, s cryptobyte.String) (cryptobyte.String, bool) {
	var body cryptobyte.String
	ok := s.ReadASN1(&body, asn1.SEQUENCE)
	notBefore, canonicalBefore, okBefore := der.ReadTime(&body)
	notAfter, canonicalAfter, okAfter := der.ReadTime(&body)
	c.notBefore = notBefore
	c.notAfter = notAfter
	c.noteOddity(OddTime, !canonicalBefore || !canonicalAfter)
	return s, ok && okBefore && okAfter && body.Empty()
}

func readPublicKey(c *Certificate, s cryptobyte.String) (cryptobyte.String, bool) {
	ok := s.ReadASN1Element((*cryptobyte.String)(&c.spki), asn1.SEQUENCE)
	return s, ok
}

func readUniqueIDs(c *Certificate, s cryptobyte.String) (cryptobyte.String, bool) {
	c.noteOddity(IssuerUniqueID, s.PeekASN1Tag(der.Implicit(1)))
	ok := s.SkipOptionalASN1(der.Implicit(1))
	c.noteOddity(SubjectUniqueID, s.PeekASN1Tag(der.Implicit(2)))
	ok = ok && s.SkipOptionalASN1(der.Implicit(2))
	return s, ok
}

func readExtensions(c *Certificate, s cryptobyte.String) (cryptobyte.String, bool) {
	var element cryptobyte.String
	var present bool
	if ok := s.ReadOptionalASN1(&element, &present, der.Explicit(3)); !ok || !present {
		return s, ok
	}
	list, canonical, err := parseExtensions(element)
	c.extensions = list
	c.noteOddity(OddExtensions, !canonical)
	return s, err == nil
}

func (c *Certificate) noteOddity(o Oddity, found bool) {
	if found {
		c.oddities |= o
	}
}
