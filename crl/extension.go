package crl

import (
	"errors"
	"fmt"
	"math/big"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

// The content bytes of the identifiers under id-ce, 2.5.29.
const (
	idNumber                   = "\x55\x1d\x14"
	idReasonCode               = "\x55\x1d\x15"
	idInvalidityDate           = "\x55\x1d\x18"
	idDeltaIndicator           = "\x55\x1d\x1b"
	idIssuingDistributionPoint = "\x55\x1d\x1c"
	idCertificateIssuer        = "\x55\x1d\x1d"
)

// OIDNumber identifies the extension cRLNumber.
func OIDNumber() cert.OID { return oidNumber }

// OIDDeltaIndicator identifies the extension deltaCRLIndicator.
func OIDDeltaIndicator() cert.OID { return oidDeltaIndicator }

// OIDIssuingDistributionPoint identifies the extension issuingDistributionPoint.
func OIDIssuingDistributionPoint() cert.OID { return oidIssuingDistributionPoint }

var (
	oidNumber, _                   = cert.OIDFromBytes([]byte(idNumber))
	oidDeltaIndicator, _           = cert.OIDFromBytes([]byte(idDeltaIndicator))
	oidIssuingDistributionPoint, _ = cert.OIDFromBytes([]byte(idIssuingDistributionPoint))
)

// Number decodes cRLNumber (RFC 5280 5.2.3). It returns nil if there is none.
func (l *List) Number() (*big.Int, error) { return l.number(oidNumber) }

// BaseNumber decodes deltaCRLIndicator (RFC 5280 5.2.4): the number of the
// complete CRL that this one updates. It returns nil if this one is complete.
func (l *List) BaseNumber() (*big.Int, error) { return l.number(oidDeltaIndicator) }

func (l *List) number(id cert.OID) (*big.Int, error) {
	e, present := l.extensions.Find(id)
	if !present {
		return nil, nil
	}
	s := cryptobyte.String(e.Value)
	n := new(big.Int)
	if !s.ReadASN1Integer(n) || !s.Empty() || n.Sign() < 0 {
		return nil, fmt.Errorf("malformed %s", id.Name())
	}
	return n, nil
}

// A Scope says which revocations a CRL covers. The zero Scope covers all
// certificates that the CRL's issuer has issued.
type Scope struct {
	FullName     []cert.GeneralName // the distribution point that the CRL serves
	RelativeName []byte             // or the content of an RDN to append to the issuer's name

	OnlyEndEntities    bool
	OnlyCAs            bool
	OnlyAttributeCerts bool
	Indirect           bool // the CRL may list certificates of other CAs

	HasReasons bool
	Reasons    uint16 // bit n of ReasonFlags is 1<<n
}

// Scope decodes issuingDistributionPoint (RFC 5280 5.2.5), if there is one.
func (l *List) Scope() (scope Scope, err error) {
	e, present := l.extensions.Find(oidIssuingDistributionPoint)
	if present && !scope.read(e.Value) {
		return Scope{}, errors.New("malformed issuingDistributionPoint")
	}
	return scope, nil
}

func (p *Scope) read(element []byte) bool {
	s, ok := der.Whole(element, asn1.SEQUENCE)
	flag := func(value *bool, tag uint8) (ok bool) {
		*value, _, ok = der.ReadFlag(&s, der.Implicit(tag))
		return ok
	}
	var name, reasons cryptobyte.String
	var hasName bool
	ok = ok && s.ReadOptionalASN1(&name, &hasName, der.Explicit(0)) &&
		flag(&p.OnlyEndEntities, 1) && flag(&p.OnlyCAs, 2) &&
		s.ReadOptionalASN1(&reasons, &p.HasReasons, der.Implicit(3)) &&
		flag(&p.Indirect, 4) && flag(&p.OnlyAttributeCerts, 5) && s.Empty()
	if ok && p.HasReasons {
		p.Reasons, ok = der.ParseFlags(reasons)
	}
	return ok && (!hasName || p.readName(name))
}

func (p *Scope) readName(name []byte) (ok bool) {
	if full, isFull := der.Whole(name, der.Explicit(0)); isFull {
		var err error
		p.FullName, err = cert.ParseGeneralNames(full)
		return err == nil
	}
	p.RelativeName, ok = der.Whole(name, der.Explicit(1))
	return ok && len(p.RelativeName) > 0
}
