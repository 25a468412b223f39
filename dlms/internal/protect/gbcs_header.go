package protect

import (
	"encoding/binary"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// A GBCSMessage is the header of a GBCS message, and its encrypted items.
type GBCSMessage struct {
	security.Message
	Kind    byte
	Counter uint64
	Code    uint16

	SupplementaryParty             *systitle.Title
	SupplementaryCounter           *uint64
	SupplementaryOriginatorCounter *uint64
	SupplementaryCertificate       []byte

	Items    []GBCSItem
	ItemsErr error // why the items are not decrypted
}

// Sizes of the fields of other-information, in bytes.
const (
	gbcsCodeSize    = 2
	gbcsCounterSize = 8
)

// parseGBCSHeader reads the header of a message that has passed CheckGBCS. It also
// reports whether other-information has one of the forms of GBCS. If it does not, the
// result has only the fields of the transaction-id.
func parseGBCSHeader(m security.Message, other []byte) (*GBCSMessage, bool) {
	header := &GBCSMessage{Message: m, Kind: m.TransactionID[0], Counter: binary.BigEndian.Uint64(m.TransactionID[1:])}
	const (
		partyEnd      = gbcsCodeSize + len(systitle.Title{})
		counterEnd    = partyEnd + gbcsCounterSize
		originatorEnd = counterEnd + gbcsCounterSize
		sequenceTag   = 0x30
	)
	switch size := len(other); {
	case size == gbcsCodeSize, size == partyEnd, size == counterEnd:
	case size == originatorEnd:
		header.SupplementaryOriginatorCounter = new(binary.BigEndian.Uint64(other[counterEnd:]))
	case size > originatorEnd && other[counterEnd] == sequenceTag:
		header.SupplementaryCertificate = other[counterEnd:]
	default:
		return header, false
	}
	header.Code = binary.BigEndian.Uint16(other)
	if len(other) >= partyEnd {
		header.SupplementaryParty = new(systitle.Title(other[gbcsCodeSize:partyEnd]))
	}
	if len(other) >= counterEnd {
		header.SupplementaryCounter = new(binary.BigEndian.Uint64(other[partyEnd:]))
	}
	return header, true
}

// gbcsHeader returns the header of the APDU that was opened, or nil if it is not a
// GBCS message. One without a MAC also opens in the dialect IEC, and is then known by
// the form of its header.
func (o *opener) gbcsHeader() *GBCSMessage {
	if len(o.layers) == 0 {
		return nil
	}
	l := o.layers[len(o.layers)-1]
	m := security.Message{Originator: l.Originator, Recipient: l.Recipient, TransactionID: l.TransactionID}
	if l.Kind != GeneralSigning || m.CheckGBCS() != nil {
		return nil
	}
	header, hasForm := parseGBCSHeader(m, l.OtherInformation)
	if o.want.Dialect == GBCS || hasForm && o.want.Dialect.For(l.Suite) == IEC {
		return header
	}
	return nil
}

// itemParty returns the party and the counter of the items' key. The parameters
// beside a DLMS item are not used: for a supplementary party they name the broker
// and the command's counter, which give a wrong key.
func (m *GBCSMessage) itemParty() (systitle.Title, uint64) {
	party := m.Recipient
	if m.SupplementaryParty != nil {
		party = *m.SupplementaryParty
	}
	if m.SupplementaryOriginatorCounter != nil {
		return party, *m.SupplementaryOriginatorCounter
	}
	return party, m.Counter
}
