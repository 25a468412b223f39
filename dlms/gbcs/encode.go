package gbcs

import (
	"encoding/binary"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

// The implicit tags in the first part of a ReplaceAnchors payload.
var (
	tagContingencyKey = der.Implicit(0)
	tagSkipTimeChecks = der.Implicit(1)
	tagSender         = der.Explicit(2)
	tagCounter        = der.Implicit(3)
	tagSenderFloor    = der.Implicit(4)
	tagSenderTopUp    = der.Explicit(5)
	tagOtherFloors    = der.Explicit(6)
)

// Values of INTEGER fields.
const (
	topUpCell     = 1 // a cell's usage; 0, management, is the default and is left out
	topUpSequence = 0 // the only kind of special counter
)

func encodeInteger(tag asn1.Tag, n uint64) []byte {
	return der.Element(tag, der.Unsigned(binary.BigEndian.AppendUint64(nil, n)))
}

func encodeRole(r Role) []byte { return encodeInteger(asn1.INTEGER, uint64(r)) }

func encodeUsage(usage cert.KeyUsage) []byte { return der.Flags(uint16(usage)) }

func encodeCell(tag asn1.Tag, c Cell) []byte {
	fields := [][]byte{encodeRole(c.Role), encodeUsage(c.Usage)}
	if c.TopUp {
		fields = append(fields, encodeInteger(asn1.INTEGER, topUpCell))
	}
	return der.Element(tag, fields...)
}

// encodeTopUpFloor returns nothing if there is no such floor.
func encodeTopUpFloor(tag asn1.Tag, floor *uint64) []byte {
	if floor == nil {
		return nil
	}
	return der.Element(tag, der.Sequence(encodeInteger(asn1.INTEGER, topUpSequence), encodeInteger(asn1.INTEGER, *floor)))
}

func (c NewKey) encode(uint64) (uint16, []byte) {
	return codeNewKey, der.Sequence(encodeUsage(c.Usage))
}

func (c StoreCert) encode(uint64) (uint16, []byte) {
	return codeStoreCert, c.Certificate.Raw()
}

func (c ReadCert) encode(uint64) (uint16, []byte) {
	return codeReadCert, der.Sequence(encodeUsage(c.Usage))
}

func (c ListAnchors) encode(uint64) (uint16, []byte) {
	var roles [][]byte
	for _, role := range c.Roles {
		roles = append(roles, encodeRole(role))
	}
	payload := der.Sequence(encodeCell(asn1.SEQUENCE, c.Sender), der.Sequence(roles...))
	if c.Extended {
		return codeListAnchorsExtended, payload
	}
	return codeListAnchors, payload
}

func (c ReplaceAnchors) encode(counter uint64) (uint16, []byte) {
	m, _ := c.mode() // check has found it
	var anchors, path [][]byte
	for _, a := range c.Anchors {
		anchors = append(anchors, der.Sequence(a.Certificate.Raw(), encodeCell(asn1.SEQUENCE, a.Cell)))
	}
	for _, ca := range c.Path {
		path = append(path, ca.Raw())
	}
	var at []byte
	if !c.At.IsZero() {
		at = der.AppendGeneralizedTime(nil, c.At)
	}
	return m.code, der.Sequence(c.encodeControl(m, counter), der.Sequence(anchors...), der.Sequence(path...), at)
}

// encodeControl returns the part that says who authorises the command, and the new floors.
func (c ReplaceAnchors) encodeControl(m mode, counter uint64) []byte {
	fields := [][]byte{encodeInteger(asn1.INTEGER, m.number)}
	if c.SkipTimeChecks {
		fields = append(fields, encodeInteger(tagSkipTimeChecks, 1))
	}
	if c.signed() {
		fields = append(fields, encodeCell(tagSender, c.Sender))
	}
	fields = append(fields, encodeInteger(tagCounter, counter))
	var others [][]byte
	for _, f := range c.Floors {
		if f.Role == c.Sender.Role {
			fields = append(fields, encodeInteger(tagSenderFloor, f.Counter), encodeTopUpFloor(tagSenderTopUp, f.TopUp))
		} else {
			others = append(others, der.Sequence(encodeRole(f.Role), encodeInteger(asn1.INTEGER, f.Counter), encodeTopUpFloor(asn1.SEQUENCE, f.TopUp)))
		}
	}
	if others != nil {
		fields = append(fields, der.Element(tagOtherFloors, others...))
	}
	return der.Sequence(fields...)
}
