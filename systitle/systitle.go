// Package systitle holds the system title: the 8 bytes that name a meter,
// client or third party in DLMS/COSEM, and that a certificate carries as its
// common name (Green Book 9.2.6.4.3.3).
//
// Start with [Parse].
package systitle

import (
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
	"unicode"
)

// A Title is a system title. Its first three bytes usually spell the
// manufacturer's FLAG code.
type Title [8]byte

const titleDigits = 2 * len(Title{})

// Parse reads a system title as people type it: 16 hex digits in either case, with
// or without spaces, colons or dashes.
func Parse(s string) (Title, error) {
	var t Title
	d, err := digits(s)
	if err == nil && len(d) != titleDigits {
		err = fmt.Errorf("it has %d hex digits, not %d", len(d), titleDigits)
	}
	if err == nil {
		_, err = hex.Decode(t[:], []byte(d))
	}
	if err != nil {
		return Title{}, fmt.Errorf("%.40q is not a system title such as 4D4D4D0000BC614E: %w", s, err)
	}
	return t, nil
}

// FromBytes returns the system title that b holds.
func FromBytes(b []byte) (Title, error) {
	if len(b) != len(Title{}) {
		return Title{}, fmt.Errorf("a system title has 8 bytes, not %d", len(b))
	}
	return Title(b), nil
}

// String returns the 16 upper-case hex digits of a certificate's common name.
func (t Title) String() string {
	const upper = "0123456789ABCDEF"
	var s [titleDigits]byte
	for i, b := range t {
		s[2*i] = upper[b>>4]
		s[2*i+1] = upper[b&15]
	}
	return string(s[:])
}

// Manufacturer returns the three-letter FLAG code that the title begins with,
// or "" if it begins with something else, as an EUI-64 does.
func (t Title) Manufacturer() string {
	for _, b := range t[:3] {
		if b < 'A' || b > 'Z' {
			return ""
		}
	}
	return string(t[:3])
}

// MarshalText implements [encoding.TextMarshaler].
func (t Title) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText reads what [Parse] reads.
func (t *Title) UnmarshalText(text []byte) (err error) {
	*t, err = Parse(string(text))
	return err
}

// ParseMeterNumber reads a meter's number in decimal, as its nameplate shows it. Most
// manufacturers put that number in the last five bytes of the system title.
func ParseMeterNumber(s string) (uint64, error) {
	number, err := strconv.ParseUint(strings.ReplaceAll(s, " ", ""), 10, 40)
	if err != nil || number == 0 {
		return 0, fmt.Errorf("%.40q is not a meter number from 1 to %d", s, uint64(1<<40-1))
	}
	return number, nil
}

// A Prefix is the first hex digits of a range of system titles, such as one
// manufacturer's. The zero Prefix matches every system title.
type Prefix struct{ digits string }

// ParsePrefix reads 1 to 16 hex digits, typed as for [Parse].
func ParsePrefix(s string) (Prefix, error) {
	d, err := digits(s)
	if err == nil && (d == "" || len(d) > titleDigits) {
		err = fmt.Errorf("it has %d hex digits, not 1 to %d", len(d), titleDigits)
	}
	if err != nil {
		return Prefix{}, fmt.Errorf("%.40q is not a system title prefix such as 4D4D4D: %w", s, err)
	}
	return Prefix{d}, nil
}

// Matches reports whether t begins with p.
func (p Prefix) Matches(t Title) bool { return strings.HasPrefix(t.String(), p.digits) }

// String returns the prefix as upper-case hex digits.
func (p Prefix) String() string { return p.digits }

// MarshalText implements [encoding.TextMarshaler].
func (p Prefix) MarshalText() ([]byte, error) { return []byte(p.digits), nil }

// UnmarshalText reads what [ParsePrefix] reads.
func (p *Prefix) UnmarshalText(text []byte) (err error) {
	*p, err = ParsePrefix(string(text))
	return err
}

// digits returns the hex digits of s in upper case, without separators.
func digits(s string) (string, error) {
	d := make([]byte, 0, titleDigits)
	for _, r := range s {
		switch {
		case '0' <= r && r <= '9', 'A' <= r && r <= 'F':
			d = append(d, byte(r))
		case 'a' <= r && r <= 'f':
			d = append(d, byte(r-'a'+'A'))
		case r == ':', unicode.IsSpace(r), unicode.Is(unicode.Dash, r):
		default:
			return "", fmt.Errorf("%q is not a hex digit", r)
		}
	}
	return string(d), nil
}
