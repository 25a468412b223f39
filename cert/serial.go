package cert

import (
	"encoding/hex"
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/internal/der"
)

// A Serial is a certificate's serial number. It can be compared and used as a
// map key. Other CAs' serials may be negative or too long. The zero Serial means
// "no serial", and differs from the number 0.
type Serial struct{ content string }

// maxSerialDigits limits the input of ParseSerial to three times what RFC 5280
// allows.
const maxSerialDigits = 120

// SerialFromBytes returns the serial whose INTEGER has this content: a
// big-endian number in two's complement.
func SerialFromBytes(content []byte) Serial {
	for len(content) > 1 && (content[0] == 0 && content[1] < 0x80 || content[0] == 0xFF && content[1] >= 0x80) {
		content = content[1:]
	}
	return Serial{string(content)}
}

var (
	// serialLabel is what OpenSSL and Windows print before a serial.
	serialLabel = regexp.MustCompile(`^serial(number)?[=:]`)
	// decimalAndHex is OpenSSL's text for a short serial: 4097 (0x1001).
	decimalAndHex = regexp.MustCompile(`^[0-9]+\(0x([0-9a-f]+)\)$`)
	// dashedBytes is the form of .NET. Dashes count only between whole bytes,
	// so that a date such as 2026-12-01 is not taken for a serial.
	dashedBytes = regexp.MustCompile(`^[0-9a-f]{2}(-[0-9a-f]{2})+$`)
)

// serialDigits removes what other tools print around and between the digits.
func serialDigits(s string) string {
	s = strings.Map(func(r rune) rune {
		// Windows' certificate dialog puts an invisible U+200E before a serial.
		if r == ' ' || r >= utf8.RuneSelf && (unicode.IsSpace(r) || unicode.Is(unicode.Cf, r)) {
			return -1
		}
		return unicode.ToLower(r)
	}, strings.TrimSpace(s))
	if label := serialLabel.FindString(s); label != "" {
		s = s[len(label):]
	}
	if match := decimalAndHex.FindStringSubmatch(s); match != nil {
		return match[1]
	}
	if dashedBytes.MatchString(s) {
		return strings.ReplaceAll(s, "-", "")
	}
	return strings.ReplaceAll(s, ":", "")
}

// ParseSerial reads a serial in hex, with or without colons, spaces, dashes or
// 0x. It also reads OpenSSL's "serial=1001" and "4097 (0x1001)".
func ParseSerial(s string) (Serial, error) {
	digits := serialDigits(s)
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

// Len returns the length in octets, which RFC 5280 4.1.2.2 limits to 20.
func (s Serial) Len() int { return len(s.content) }

// Positive reports whether the serial is above zero.
func (s Serial) Positive() bool {
	return s.content != "" && s.content != "\x00" && s.content[0] < 0x80
}

// String returns the serial in upper-case hex, as OpenSSL prints it.
func (s Serial) String() string {
	sign := ""
	magnitude := s.Bytes()
	if len(magnitude) > 0 && magnitude[0] >= 0x80 {
		sign = "-"
		magnitude = negate(magnitude)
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
