package dlms

import (
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// A GBCSKind is the first byte of a GBCS message's transaction-id.
type GBCSKind uint8

// The kinds of GBCS message.
const (
	GBCSCommand  = GBCSKind(security.GBCSCommand)
	GBCSResponse = GBCSKind(security.GBCSResponse)
	GBCSAlert    = GBCSKind(security.GBCSAlert)
)

// String returns command, response or alert.
func (k GBCSKind) String() string {
	switch k {
	case GBCSCommand:
		return "command"
	case GBCSResponse:
		return "response"
	case GBCSAlert:
		return "alert"
	}
	return fmt.Sprintf("kind %d", uint8(k))
}

// A GBCSMessage is the header and the encrypted items of a message of the Great
// Britain Companion Specification. Package gbcs reads and builds the payloads that
// concern certificates.
type GBCSMessage struct {
	Kind                  GBCSKind
	Originator, Recipient systitle.Title
	// Counter is the originator counter. A response repeats that of its command.
	Counter uint64
	// Code is the message code, which names the use case. It is 0 if there is none.
	Code uint16

	// SupplementaryParty is a party that the device does not know, and for which the
	// access control broker acts. It and the three fields after it are nil if absent.
	SupplementaryParty             *systitle.Title
	SupplementaryCounter           *uint64
	SupplementaryOriginatorCounter *uint64
	SupplementaryCertificate       []byte // in DER, as the command has it

	// Items are the encrypted items of a response or an alert.
	Items []GBCSItem
	// ItemsErr says why the Items are not decrypted, or may be incomplete. The usual
	// cause is [ErrMissing]. An item with a wrong tag fails the whole message instead.
	ItemsErr error
}

// A GBCSItem is one encrypted part of a DLMS or ZigBee payload.
type GBCSItem struct {
	// Cluster is the ZigBee cluster of the item. It is nil in a DLMS payload.
	Cluster *uint16
	// Plain is a COSEM Data value, or the payload of a ZigBee command. It is nil if
	// the item was not decrypted.
	Plain []byte
}

func publicGBCS(m *protect.GBCSMessage) *GBCSMessage {
	if m == nil {
		return nil
	}
	public := &GBCSMessage{
		Kind: GBCSKind(m.Kind), Originator: m.Originator, Recipient: m.Recipient, Counter: m.Counter, Code: m.Code,
		SupplementaryParty: m.SupplementaryParty, SupplementaryCounter: m.SupplementaryCounter,
		SupplementaryOriginatorCounter: m.SupplementaryOriginatorCounter, SupplementaryCertificate: m.SupplementaryCertificate,
		ItemsErr: m.ItemsErr,
	}
	for _, item := range m.Items {
		public.Items = append(public.Items, GBCSItem{Cluster: item.Cluster, Plain: item.Plain})
	}
	return public
}
