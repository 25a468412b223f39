package cert

import (
	"encoding/hex"
	"fmt"
	"math/big"
	"strings"

	"github.com/dlmsca/dlmsca/internal/der"
)

// A Serial is a certificate's serial number. It can be compared and used as a
// map key. Other CAs' serials may be negative or overlong; the zero Serial is
// no number at all.
type Serial struct{ content string }

// maxSerialDigits bounds typed serials, at three times what RFC 5280 allows.
const maxSerialDigits = 120

// SerialFromBytes returns the serial whose INTEGER has this content: a
// big-endian number in two's complement.
func SerialFromBytes(content []byte) Serial {
	for len(content) > 1 && (content[0] == 0 && content[1] < 0x80 || content[0] == 0xFF && content[1] >= 0x80) {
		content = content[1:]
	}
	return Serial{string(content)}
}

// ParseSerial reads a serial in hex, with or without colons, spaces or 0x.
func ParseSerial(s string) (Serial, error) {
	digits := strings.NewReplacer(":", "", " ", "").Replace(strings.ToLower(strings.TrimSpace(s)))
	digits, negative := strings.CutPrefix(digits, "-")
	digits = strings.TrimPrefix(digits, "0x")
	magnitude, err := hex.DecodeString(strings.Repeat("0", len(digits)%2) + digits)
	if err != nil || digits == "" || len(digits) > maxSerialDigits {
		return Serial{}, fmt.Errorf("%.60q is not a serial number in hex", s)
	}
	content := der.Unsigned(magnitude)
	if negative {
		content = negate(content)
	}
	return SerialFromBytes(content), nil
}

// negate returns the two's complement of n, one byte longer.
func negate(n []byte) []byte {
	size := len(n) + 1
	value := new(big.Int).SetBytes(n)
	if n[0] >= 0x80 {
		value.Sub(value, new(big.Int).Lsh(big.NewInt(1), uint(8*len(n))))
	}
	value.Neg(value).Mod(value, new(big.Int).Lsh(big.NewInt(1), uint(8*size)))
	return value.FillBytes(make([]byte, size))
}

// Bytes returns the content of the serial's INTEGER.
func (s Serial) Bytes() []byte { return []byte(s.content) }

// Len returns the octets that RFC 5280 4.1.2.2 limits to 20.
func (s Serial) Len() int { return len(s.content) }

// Positive reports whether the serial is above zero.
func (s Serial) Positive() bool {
	return s.content != "" && s.content != "\x00" && s.content[0] < 0x80
}

// String returns the serial in upper-case hex, as OpenSSL prints it.
func (s Serial) String() string {
	sign, magnitude := "", s.Bytes()
	if len(magnitude) > 0 && magnitude[0] >= 0x80 {
		sign, magnitude = "-", negate(magnitude)
	}
	for len(magnitude) > 1 && magnitude[0] == 0 {
		magnitude = magnitude[1:]
	}
	return fmt.Sprintf("%s%X", sign, magnitude)
}

// MarshalText implements [encoding.TextMarshaler].
func (s Serial) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads what [ParseSerial] reads.
func (s *Serial) UnmarshalText(text []byte) (err error) {
	*s, err = ParseSerial(string(text))
	return err
}
