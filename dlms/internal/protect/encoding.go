package protect

import (
	"bytes"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// gbcsPrefix is a general-ciphering APDU with five empty fields and no
// key-info, up to its content.
var gbcsPrefix = []byte{tagGeneralCiphering, 0, 0, 0, 0, 0, 0}

// IsGBCS reports whether an APDU is the MAC of a GBCS message.
func IsGBCS(apdu []byte) bool { return bytes.HasPrefix(apdu, gbcsPrefix) }

// A wireLayer is one layer of a protected APDU in its encoded form. Nothing in it is verified.
type wireLayer struct {
	Layer
	tag        byte
	originator systitle.Title
	// hasOriginator says that a parsed layer carries its sender's system title.
	hasOriginator bool
	// fields are the five header fields with their lengths, and length is
	// that of the content. Both are as sent, since a length has several
	// encodings and a signature covers the one that was sent.
	fields, length []byte
	hasKeyInfo     bool
	keyData        []byte
	content        []byte
	signature      []byte
}

func (f *wireLayer) message() security.Message {
	return security.Message{Originator: f.originator, Recipient: f.Recipient, TransactionID: f.TransactionID}
}

func (f *wireLayer) values() [][]byte {
	return [][]byte{f.TransactionID, f.originator[:], f.Recipient[:], f.DateTime, f.OtherInformation}
}

// additionalData returns the header bytes that the layer's authentication tag covers.
func (f *wireLayer) additionalData(d Dialect) []byte {
	switch {
	case f.Kind == GBCSMAC:
		return make([]byte, 5) // the lengths of its five empty fields
	case f.Kind != GeneralCiphering, d == Gurux:
		return nil
	case d == Values:
		return slices.Concat(f.values()...)
	}
	return f.fields
}

// signedData returns the bytes that the layer's signature covers.
func (f *wireLayer) signedData(d Dialect) []byte {
	switch d {
	case Values:
		return slices.Concat(append(f.values(), f.content)...)
	case Gurux:
		return slices.Concat(f.fields, f.content)
	}
	return slices.Concat(f.fields, f.length, f.content)
}

// The choices of Key-Info.
const (
	identifiedKey = 0
	wrappedKey    = 1
	agreedKey     = 2
)

func (f *wireLayer) encode() []byte {
	b := []byte{f.tag}
	switch f.Kind {
	case GeneralGloDed:
		b = axdr.AppendOctets(b, f.originator[:])
	case GeneralCiphering:
		b = f.appendKeyInfo(append(b, f.fields...))
	case GeneralSigning:
		return axdr.AppendOctets(axdr.AppendOctets(append(b, f.fields...), f.content), f.signature)
	case GBCSMAC:
		b = slices.Clone(gbcsPrefix)
	}
	return axdr.AppendOctets(b, f.content)
}

func (f *wireLayer) appendKeyInfo(b []byte) []byte {
	switch {
	case !f.hasKeyInfo:
		return append(b, 0)
	case f.Key == Unicast:
		return append(b, 1, identifiedKey, byte(security.GUEK))
	case f.Key == Broadcast:
		return append(b, 1, identifiedKey, byte(security.GBEK))
	case f.Key == Wrapped:
		b = append(b, 1, wrappedKey, 0)
	default:
		b = append(b, 1, agreedKey, 1, byte(f.Key.scheme()))
	}
	return axdr.AppendOctets(b, f.keyData)
}

// parse reads an APDU for which [IsProtected] holds.
func parse(apdu []byte) (*wireLayer, error) {
	r := axdr.NewReader(apdu)
	f := &wireLayer{tag: r.Byte("the tag")}
	s, _ := serviceOf(f.tag)
	switch {
	case IsGBCS(apdu):
		f.Kind = GBCSMAC
		f.Key = Static
		r.Bytes("the header", len(gbcsPrefix)-1)
	case f.tag == tagGeneralSigning:
		f.Kind = GeneralSigning
		f.readFields(r, apdu)
	case f.tag == tagGeneralCiphering:
		f.Kind = GeneralCiphering
		f.readFields(r, apdu)
		f.readKeyInfo(r)
	case f.tag == tagGeneralDed:
		f.Key = Dedicated
		fallthrough
	case f.tag == tagGeneralGlo:
		// The system title may be empty if the recipient knows it. The IV still includes it.
		f.Kind = GeneralGloDed
		f.hasOriginator = len(apdu) < 2 || apdu[1] != 0
		if f.hasOriginator {
			f.originator = readTitle(r, "system-title")
		} else {
			r.Byte("system-title")
		}
	case f.tag == s.ded:
		f.Key = Dedicated
	}
	start := r.Offset()
	n := r.Length("the content")
	f.length = apdu[start:r.Offset()]
	f.content = r.Bytes("the content", n)
	if f.Kind == GeneralSigning {
		f.signature = r.Octets("the signature")
	} else if n < security.HeaderSize {
		r.Failf("the ciphered content has %d bytes, too few for a security header", n)
	}
	return f, r.End()
}

func readTitle(r *axdr.Reader, field string) systitle.Title {
	title, err := systitle.FromBytes(r.Octets(field))
	if err != nil {
		r.Failf("%s: %w", field, err)
	}
	return title
}

const dateTimeSize = 12

func (f *wireLayer) readFields(r *axdr.Reader, apdu []byte) {
	f.TransactionID = r.Octets("transaction-id")
	f.originator = readTitle(r, "originator-system-title")
	f.hasOriginator = true
	f.Recipient = readTitle(r, "recipient-system-title")
	f.DateTime = r.Octets("date-time")
	if len(f.DateTime) != 0 && len(f.DateTime) != dateTimeSize {
		r.Failf("date-time has %d bytes, not 0 or %d", len(f.DateTime), dateTimeSize)
	}
	f.OtherInformation = r.Octets("other-information")
	f.fields = apdu[1:r.Offset()]
}

// readKeyInfo is strict, because no tag covers the key-info.
func (f *wireLayer) readKeyInfo(r *axdr.Reader) {
	upTo := func(field string, most byte) byte {
		v := r.Byte(field)
		if v > most {
			r.Failf("%s has the unknown value %02X", field, v)
		}
		return v
	}
	f.hasKeyInfo = upTo("the flag of key-info", 1) == 1
	if !f.hasKeyInfo {
		return
	}
	switch upTo("key-info", agreedKey) {
	case identifiedKey:
		if upTo("key-id", byte(security.GBEK)) == byte(security.GBEK) {
			f.Key = Broadcast
		}
		return
	case wrappedKey:
		f.Key = Wrapped
		upTo("kek-id", 0)
	case agreedKey:
		switch parameters := r.Octets("key-parameters"); string(parameters) {
		case string(rune(security.OnePass)):
			f.Key = OnePass
		case string(rune(security.Static)):
			f.Key = Static
		default:
			r.Failf("key-parameters is %.8X, not 01 for C(1e,1s) or 02 for C(0e,2s)", parameters)
		}
	}
	f.keyData = r.Octets("key-ciphered-data")
}
