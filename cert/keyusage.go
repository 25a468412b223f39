package cert

import (
	"fmt"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
)

// KeyUsage is the set of bits in a keyUsage extension (RFC 5280 4.2.1.3).
type KeyUsage uint16

// The usages, in the order of their bits.
const (
	DigitalSignature KeyUsage = 1 << iota
	ContentCommitment
	KeyEncipherment
	DataEncipherment
	KeyAgreement
	KeyCertSign
	CRLSign
	EncipherOnly
	DecipherOnly
)

var usageNames = [...]string{"digitalSignature", "contentCommitment", "keyEncipherment", "dataEncipherment",
	"keyAgreement", "keyCertSign", "cRLSign", "encipherOnly", "decipherOnly"}

// KeyUsage decodes keyUsage.
func (list Extensions) KeyUsage() (KeyUsage, error) {
	return decode(list, oidKeyUsage, asn1.BIT_STRING, func(s cryptobyte.String) (KeyUsage, bool) {
		flags, ok := der.ParseFlags(s)
		return KeyUsage(flags), ok
	})
}

// Has reports whether u has all of the given usages.
func (u KeyUsage) Has(usages KeyUsage) bool { return u&usages == usages }

// String lists the usages, or says "none".
func (u KeyUsage) String() string {
	var names []string
	for bit := range 16 {
		switch {
		case u&(1<<bit) == 0:
		case bit < len(usageNames):
			names = append(names, usageNames[bit])
		default:
			names = append(names, fmt.Sprint("bit ", bit))
		}
	}
	if names == nil {
		return "none"
	}
	return strings.Join(names, ", ")
}
