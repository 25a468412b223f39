// Package export writes certificates and keys in the formats that other software loads.
package export

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/hint"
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

// An Encoder writes certificates in a format that holds no keys.
type Encoder struct {
	format Format
	text   *bufio.Writer
	binary [][]byte
}

// NewEncoder returns an Encoder that streams PEM and hex to w, because there
// may be millions of certificates.
func NewEncoder(w io.Writer, format Format) *Encoder {
	return &Encoder{format: format, text: bufio.NewWriter(w)}
}

// Add appends a certificate to the output.
func (e *Encoder) Add(c *cert.Certificate) (err error) {
	switch {
	case e.format == FormatPEM:
		_, err = e.text.Write(c.PEM())
	case e.format == FormatHex:
		_, err = fmt.Fprintf(e.text, "%X\n", c.Raw())
	case e.format == FormatDER && e.binary != nil:
		err = hint.With(errors.New("DER holds one certificate, but several are selected"), "name one by its serial or with --profile, or use --format p7b")
	default:
		e.binary = append(e.binary, c.Raw())
	}
	return err
}

// Finish flushes a text format. The output of a binary format is returned and
// not written, so that the caller can keep it from a terminal.
func (e *Encoder) Finish() (binary []byte, err error) {
	if e.format == FormatPKCS7 {
		return der.CertsOnly(e.binary...), nil
	}
	return slices.Concat(e.binary...), e.text.Flush()
}

// certifies reports whether c is a certificate for key.
func certifies(c *cert.Certificate, key *keys.PrivateKey) bool {
	public, err := c.PublicKey()
	return err == nil && public.Equal(key.Public())
}
