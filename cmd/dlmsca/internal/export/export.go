// Package export writes certificates and keys in the formats that other software loads.
package export

import (
	"errors"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
)

// A Format is a value of --format.
type Format string

// The formats.
const (
	FormatPEM    Format = "pem"
	FormatDER    Format = "der"
	FormatHex    Format = "hex"
	FormatPKCS7  Format = "p7b"
	FormatPKCS12 Format = "p12"
	FormatGurux  Format = "gurux"
)

// FormatNames returns the names of all formats.
func FormatNames() []string {
	return []string{string(FormatPEM), string(FormatDER), string(FormatHex), string(FormatPKCS7), string(FormatPKCS12), string(FormatGurux)}
}

// ParseFormat reads a format's name, in upper or lower case.
func ParseFormat(name string) (Format, error) {
	name = strings.ToLower(name)
	if !slices.Contains(FormatNames(), name) {
		return "", errors.New("choose one of " + strings.Join(FormatNames(), ", "))
	}
	return Format(name), nil
}

// HoldsKeys reports whether the format can hold private keys.
func (f Format) HoldsKeys() bool { return f == FormatPKCS12 || f == FormatGurux }

// HoldsChain reports whether the format can hold the CAs' certificates too.
func (f Format) HoldsChain() bool { return f != FormatDER && f != FormatGurux }

// IsBinary reports whether a format without keys is not text.
func (f Format) IsBinary() bool { return f == FormatDER || f == FormatPKCS7 }

// certifies reports whether c is a certificate for key.
func certifies(c *cert.Certificate, key *keys.PrivateKey) bool {
	public, err := c.PublicKey()
	return err == nil && public.Equal(key.Public())
}
