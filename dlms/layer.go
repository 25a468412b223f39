package dlms

import (
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// A LayerKind is a kind of protected APDU.
type LayerKind uint8

// The kinds of layer.
const (
	ServiceSpecific  = LayerKind(protect.ServiceSpecific)  // glo-get-request, ded-get-request and their like
	GeneralGloDed    = LayerKind(protect.GeneralGloDed)    // general-glo-ciphering, or general-ded-ciphering with DedicatedKey
	GeneralCiphering = LayerKind(protect.GeneralCiphering) // names both parties, and may carry its key
	GeneralSigning   = LayerKind(protect.GeneralSigning)
	GBCSMAC          = LayerKind(protect.GBCSMAC) // the MAC of a GBCS message, around a GeneralSigning
)

// A KeySource says which key ciphers a layer.
type KeySource uint8

// The sources of a key. The last three need GeneralCiphering.
const (
	UnicastKey   = KeySource(protect.Unicast)   // the GUEK
	BroadcastKey = KeySource(protect.Broadcast) // the GBEK
	DedicatedKey = KeySource(protect.Dedicated) // the association's own key
	WrappedKey   = KeySource(protect.Wrapped)   // a fresh key, wrapped with the KEK
	OnePassKey   = KeySource(protect.OnePass)   // agreed by C(1e,1s), with the recipient's certified key
	StaticKey    = KeySource(protect.Static)    // agreed by C(0e,2s), between both parties' certified keys
)

// String returns guek, gbek, dedicated, wrapped, one-pass or static.
func (k KeySource) String() string {
	if k > StaticKey {
		return fmt.Sprintf("key source %d", uint8(k))
	}
	return [...]string{"guek", "gbek", "dedicated", "wrapped", "one-pass", "static"}[k]
}

// A Layer is one layer of protection.
type Layer struct {
	Kind LayerKind
	Key  KeySource
	// Protection is Authenticated, Encrypted or both for a ciphered layer, and
	// Signed for GeneralSigning. Only DialectGBCS allows GeneralSigning without it.
	Protection Protection
	// Compressed applies V.44 compression before ciphering. It needs suite 1 or 2, and
	// GeneralGloDed or GeneralCiphering.
	Compressed bool

	// The other fields apply only to GeneralCiphering and GeneralSigning.
	Recipient        systitle.Title
	TransactionID    []byte // random if left empty
	DateTime         []byte // empty, or 12 bytes
	OtherInformation []byte
}

func (l Layer) internal() protect.Layer {
	return protect.Layer{
		Kind: protect.Kind(l.Kind), Key: protect.KeySource(l.Key), Protection: security.Protection(l.Protection), Compressed: l.Compressed,
		Recipient: l.Recipient, TransactionID: l.TransactionID, DateTime: l.DateTime, OtherInformation: l.OtherInformation,
	}
}

func publicLayer(l protect.Layer) Layer {
	return Layer{
		Kind: LayerKind(l.Kind), Key: KeySource(l.Key), Protection: Protection(l.Protection), Compressed: l.Compressed,
		Recipient: l.Recipient, TransactionID: l.TransactionID, DateTime: l.DateTime, OtherInformation: l.OtherInformation,
	}
}
