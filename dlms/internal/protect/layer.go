// Package protect applies and removes the layers of protection around an xDLMS
// APDU (Green Book 9.2.7): service-specific and general ciphering, signatures,
// and the MAC of GBCS.
//
// Start with [Apply] and [Open]. Both work on behalf of a [security.Party].
package protect

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/v44"
	"github.com/dlmsca/dlmsca/systitle"
)

// Limits.
const (
	MaxSize   = 1 << 20 // bytes in an APDU
	MaxLayers = 8
)

// A Kind is a kind of protected APDU.
type Kind byte

// The kinds.
const (
	ServiceSpecific  Kind = iota // glo-get-request, ded-get-request and their like
	GeneralGloDed                // general-glo-ciphering or general-ded-ciphering
	GeneralCiphering             // names both parties, and may carry its key
	GeneralSigning
	GBCSMAC // the general-ciphering APDU of GBCS, around a GeneralSigning
)

// A KeySource says which key ciphers a layer.
type KeySource byte

// The sources of a key.
const (
	Unicast   KeySource = iota // the guek
	Broadcast                  // the gbek
	Dedicated                  // the association's key; not in GeneralCiphering
	Wrapped                    // a fresh key under the kek; only in GeneralCiphering
	OnePass                    // agreed by C(1e,1s); only in GeneralCiphering
	Static                     // agreed by C(0e,2s); only in GeneralCiphering
)

func (k KeySource) scheme() security.Scheme {
	if k == OnePass {
		return security.OnePass
	}
	return security.Static
}

// A Layer describes one layer of protection.
type Layer struct {
	Kind Kind
	Key  KeySource
	// Protection is Authenticated, Encrypted or both for a ciphered layer.
	// GeneralCiphering may have neither. GeneralSigning is always signed,
	// except that in the dialect GBCS it must say Signed to be so.
	Protection security.Protection
	// Compressed applies V.44 before ciphering. See [CheckCompression].
	Compressed bool

	// The other fields apply only to GeneralCiphering and GeneralSigning. Apply
	// generates a random TransactionID if there is none.
	Recipient        systitle.Title
	TransactionID    []byte
	DateTime         []byte // empty, or 12 bytes
	OtherInformation []byte
}

// A Dialect selects which bytes a tag or a signature covers, where
// implementations disagree. The zero Dialect stands for the suite's default.
type Dialect string

// The dialects.
const (
	IEC    Dialect = "iec"    // the header fields and content with their lengths
	Values Dialect = "values" // the same without lengths
	Gurux  Dialect = "gurux"  // no header under a tag; no content length under a signature
	GBCS   Dialect = "gbcs"   // signs as IEC, and has a MAC of its own
)

var dialects = []Dialect{IEC, Values, Gurux, GBCS}

// ParseDialect reads a dialect's name.
func ParseDialect(text string) (Dialect, error) {
	d := Dialect(strings.ToLower(strings.TrimSpace(text)))
	return d, d.Check()
}

// Check returns an error unless d is known or zero.
func (d Dialect) Check() error {
	if d != "" && !slices.Contains(dialects, d) {
		return fmt.Errorf("%.20q is not a dialect: use iec, values, gurux or gbcs", string(d))
	}
	return nil
}

// For returns d, or the suite's default if d is zero.
func (d Dialect) For(s security.Suite) Dialect {
	switch {
	case d != "":
		return d
	case s.IsGOST():
		return Values
	}
	return IEC
}

// Overhead returns the most that the layers add to an APDU of up to 64 KiB.
func Overhead(s security.Suite, layers ...Layer) (size int) {
	const tag, length, title = 1, 3, 1 + len(systitle.Title{})
	const ciphered = length + security.HeaderSize + security.TagSize
	octets := func(n int) int { return axdr.LengthSize(n) + n }
	for _, l := range layers {
		id := l.TransactionID
		if len(id) == 0 {
			id = s.NewTransactionID()
		}
		header := octets(len(id)) + 2*title + octets(len(l.DateTime)) + octets(len(l.OtherInformation))
		keyInfo := 3
		switch l.Key {
		case Wrapped:
			keyInfo += octets(s.WrappedSize())
		case OnePass, Static:
			keyInfo += 1 + octets(s.AgreedSize(l.Key.scheme()))
		}
		if l.Compressed {
			size += v44.Overhead
		}
		size += tag + map[Kind]int{
			ServiceSpecific:  ciphered,
			GeneralGloDed:    title + ciphered,
			GeneralCiphering: header + keyInfo + ciphered,
			GeneralSigning:   header + length + octets(s.PointSize()),
			GBCSMAC:          len(gbcsPrefix) - tag + ciphered,
		}[l.Kind]
	}
	return size
}

// ReplyLayers returns the layers of a reply, for [Apply]: those of the request,
// innermost first, each addressed to its sender (Green Book 9.2.7.3).
func ReplyLayers(request []Opened) []Layer {
	var reply []Layer
	for _, o := range slices.Backward(request) {
		l := Layer{Kind: o.Kind, Key: o.Key, Protection: o.Protection, Recipient: o.Originator, TransactionID: o.TransactionID}
		l.Compressed = o.Compressed && o.Kind != ServiceSpecific
		switch {
		case l.Key == Broadcast:
			l.Key = Unicast
		case o.Suite.IsGOST() && (l.Key == OnePass || l.Key == Static):
			l.TransactionID = nil // it is r_U, which must be new in each message
		}
		reply = append(reply, l)
	}
	return reply
}
