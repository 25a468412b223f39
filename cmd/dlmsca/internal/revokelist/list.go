// Package revokelist reads the lists that name certificates to revoke or
// release (tables, lines and bundles of certificates), and applies them to a CA.
//
// A revocation cannot be undone, and one that is missed leaves a stolen key
// valid. So every row becomes an [Entry], or the whole list is refused with the
// row and the cause.
package revokelist

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/sheet"
)

// An Entry is one row of a list.
type Entry struct {
	Selector ca.Selector
	Place    string // such as "row 7" or "line 3"

	// successor is the new signing certificate in a row of a takeover's report.
	successor cert.Serial
}

// A Reader reads one list.
type Reader struct {
	// Path is the list's file, or "-". Paths in the list are relative to it.
	Path string
	// ReadCertificate reads a file that the list names.
	ReadCertificate func(path string) (*cert.Certificate, error)
	// Warn is told of each row of a batch report that has no certificate.
	Warn func(warnings ...string)
}

// Read returns the entries of a list, at least one. Its errors name the file.
func (r Reader) Read(data []byte) ([]Entry, error) {
	entries, err := r.read(data)
	if err == nil && len(entries) == 0 {
		err = errors.New("the list names no certificate")
	}
	if err != nil {
		return nil, input.FileError(r.Path, err)
	}
	return entries, nil
}

func (r Reader) read(data []byte) ([]Entry, error) {
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) { // a workbook
		return r.readTable(data)
	}
	text, _ := io.ReadAll(input.NewTextReader(bytes.NewReader(data))) // reading from memory cannot fail
	hasPEM := input.HasPEM(text)
	if isJSONLines(text) {
		return r.readLines(data)
	}
	if !hasPEM && jsonStart.Match(text) { // its "serial": would be read as a table's header
		return nil, hint.With(errors.New("this JSON is not one record on each line"), "give the lines as dlmsca list --json prints them; jq -c keeps that form")
	}
	if !hasPEM {
		if _, err := input.Decode(data); err == nil { // DER, base64 or hex
			return readBundle(data)
		}
	}
	// The text around a bundle's blocks may look like a header, as OpenSSL's
	// "Serial Number:" does. In a table, a block begins within a cell.
	if !isBundle(text) {
		entries, err := r.readTable(data)
		if !errors.Is(err, sheet.ErrNoHeader) {
			return entries, err
		}
	}
	if !hasPEM {
		return r.readLines(data)
	}
	entries, err := readBundle(data)
	if err != nil {
		return nil, err
	}
	return entries, r.checkTextAroundPEM(string(text), entries)
}

func (r Reader) dir() string { return filepath.Dir(r.Path) }

// caHint says what to do about a CA's certificate in a list.
const caHint = "remove it from the list; to revoke a CA, give its serial or file as an argument"

// listedCAError refuses a CA's certificate in a list. Otherwise a file with a
// meter's chain would revoke the CA together with the meter.
func listedCAError(subject string) error {
	return hint.With(fmt.Errorf("the list holds the certificate of the CA %s", subject), caHint)
}
