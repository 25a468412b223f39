package dlms

import (
	"bytes"
	"regexp"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/systitle"
)

// An Entity is the kind of party that a certificate in a meter belongs to.
type Entity uint8

// The entities.
const (
	MeterEntity Entity = iota // the meter itself, or "server"
	ClientEntity
	CAEntity
	OtherEntity
)

var entities = []string{"meter", "client", "ca", "other"}

// String returns meter, client, ca or other.
func (e Entity) String() string { return nameAt(entities, e) }

// A KeyType is what a key pair or a certificate is for.
type KeyType uint8

// The types.
const (
	SigningKey KeyType = iota
	AgreementKey
	TLSKey
	OtherKey
)

var keyTypes = []string{"datasign", "keyagree", "tls", "other"}

// String returns the name of the type's certificate profile, or "other".
func (t KeyType) String() string { return nameAt(keyTypes, t) }

// ParseKeyType reads what [KeyType.String] returns.
func ParseKeyType(text string) (KeyType, error) { return indexOf[KeyType](keyTypes, text) }

// KeyTypeOf returns the type under which a meter stores a certificate.
func KeyTypeOf(c *cert.Certificate) KeyType {
	_, tls := c.Extensions().Find(cert.OIDExtendedKeyUsage())
	switch usage := c.KeyUsage(); {
	case c.IsCA():
		return SigningKey
	case tls:
		return TLSKey
	case usage.Has(cert.DigitalSignature):
		return SigningKey
	case usage.Has(cert.KeyAgreement):
		return AgreementKey
	}
	return OtherKey
}

// A CertificateID names a certificate in a meter. Make one with [ByEntity] or
// [StoredCertificate.ID].
type CertificateID struct {
	id     setup.ID
	listed *StoredCertificate // in place of id
}

// ByEntity names the certificate that a meter holds for a system title and a key type.
func ByEntity(e Entity, t KeyType, title systitle.Title) CertificateID {
	return CertificateID{id: setup.ID{Entity: byte(e), Type: byte(t), Title: title}}
}

// A StoredCertificate is a certificate as a meter lists it. Subject and Issuer
// are safe to print.
type StoredCertificate struct {
	Entity          Entity
	Type            KeyType
	Serial          cert.Serial
	Subject, Issuer string
	// Title is the subject's system title, or nil if the subject has none.
	Title *systitle.Title

	info setup.Info
}

var titleInName = regexp.MustCompile(`(?:^|[ ,/])CN ?= ?([0-9A-Fa-f]{16})(?:$|[ ,/])`)

// newStoredCertificate reads both forms of listing: whole DER elements, as from Gurux
// .NET, and a bare serial with names as text, as from Gurux Java.
func newStoredCertificate(info setup.Info) StoredCertificate {
	s := StoredCertificate{Entity: Entity(info.Entity), Type: KeyType(info.Type), Subject: nameText(info.Subject), Issuer: nameText(info.Issuer), info: info}
	if b := info.Serial; len(b) > 2 && setup.MatchesSerial(b, cert.SerialFromBytes(b[2:])) {
		s.Serial = cert.SerialFromBytes(b[2:])
	} else {
		s.Serial = cert.SerialFromBytes(b)
	}
	if match := titleInName.FindStringSubmatch(s.Subject); match != nil {
		title, _ := systitle.Parse(match[1])
		s.Title = &title
	}
	return s
}

func nameText(b []byte) string {
	if name, err := cert.ParseName(b); err == nil {
		return name.String()
	}
	return termsafe.Line(string(b))
}

// ID names the certificate for [Client.ExportCertificate].
func (s StoredCertificate) ID() CertificateID { return CertificateID{listed: &s} }

// bySerial names the certificate with exactly the bytes that the meter listed.
func (s StoredCertificate) bySerial() setup.ID {
	// A nil serial would mean identification by entity.
	return setup.ID{Serial: append([]byte{}, s.info.Serial...), Issuer: s.info.Issuer}
}

// identifications returns the ways to name the certificate, the most exact first.
func (s StoredCertificate) identifications() []setup.ID {
	ids := []setup.ID{s.bySerial()}
	if s.Title != nil && s.Entity <= ClientEntity {
		ids = append(ids, ByEntity(s.Entity, s.Type, *s.Title).id)
	}
	return ids
}

func (s StoredCertificate) sameAs(other StoredCertificate) bool {
	return s.Serial == other.Serial && s.Issuer == other.Issuer
}

// Is reports whether the entry has c's serial and issuer. If the meter lists the
// issuer as text, only the serial is compared.
func (s StoredCertificate) Is(c *cert.Certificate) bool {
	_, err := cert.ParseName(s.info.Issuer)
	return setup.MatchesSerial(s.info.Serial, c.Serial()) && (err != nil || bytes.Equal(s.info.Issuer, c.Issuer().Raw()))
}
