package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/systitle"
)

// readRevocationList reads the file of --from: certificates, a table, or lines.
func (a *app) readRevocationList(path string) (selectors []ca.Selector, err error) {
	data, err := a.ReadFile(path, input.BundleLimit)
	if err != nil {
		return nil, err
	}
	if certificates, err := cert.Decode(data); err == nil {
		return selectCertificates(path, certificates)
	} else if _, errKind := input.Decode(data); errKind == nil || input.HasPEM(data) {
		return nil, input.FileError(path, err) // a damaged bundle, or the wrong kind of object
	}
	for _, column := range []sheet.Column{
		{Name: "serial", Aliases: []string{"certificate serial"}, Required: true},
		{Name: "title", Aliases: []string{"system title"}, Required: true},
	} {
		if selectors, err = a.readRevocationTable(path, data, column); !errors.Is(err, sheet.ErrNoHeader) {
			break
		}
	}
	if errors.Is(err, sheet.ErrNoHeader) {
		selectors, err = a.readRevocationLines(path, data)
	}
	if err == nil && len(selectors) == 0 {
		err = input.FileError(path, errors.New("the list names no certificate"))
	}
	return selectors, err
}

func selectCertificates(path string, certificates []*cert.Certificate) (selectors []ca.Selector, err error) {
	for _, c := range certificates {
		// A chain in a bundle must not take its CA down with the meters.
		if c.IsCA() {
			return nil, input.FileError(path, errListedCA(c.Subject().String()))
		}
		selectors = append(selectors, ca.Selector{Certificate: c})
	}
	return selectors, nil
}

func errListedCA(subject string) error {
	return hint.With(fmt.Errorf("the list holds the certificate of the CA %s", subject), "take it out; to revoke a CA, name its serial or file as an argument")
}

// readRevocationTable reads one column alone. In a batch's report, a row
// without a serial was refused, and its title may be a fielded meter's.
func (a *app) readRevocationTable(path string, data []byte, column sheet.Column) (selectors []ca.Selector, err error) {
	table, err := sheet.Open("-", bytes.NewReader(data), column)
	if err != nil {
		return nil, renameStdin(path, err)
	}
	defer table.Close()
	for row, err := range table.Rows() {
		if err != nil {
			return nil, renameStdin(path, err)
		}
		cell := row.Cell(column.Name)
		if cell.Text == "" {
			a.Warn(fmt.Sprintf("%s: row %d has no %s, and is left out", input.Name(path), row.Number, column.Name))
			continue
		}
		s, err := cellSelector(cell, column.Name == "title")
		if err != nil {
			return nil, input.FileError(path, fmt.Errorf("row %d: %w", row.Number, err))
		}
		selectors = append(selectors, s)
	}
	return selectors, nil
}

// renameStdin gives the errors of a table that was read from memory the name
// of its file.
func renameStdin(path string, err error) error {
	if cause := errors.Unwrap(err); cause != nil {
		return input.FileError(path, cause)
	}
	return err
}

func cellSelector(cell sheet.Cell, isTitle bool) (s ca.Selector, err error) {
	if !isTitle {
		if cell.Number || strings.ContainsAny(cell.Text, ".,+") {
			return s, hint.With(errors.New("a spreadsheet has turned the serial into a number"), sheet.FormatAsText)
		}
		s.Serial, err = cert.ParseSerial(cell.Text)
		return s, err
	}
	text, err := cell.Hex(2 * len(systitle.Title{}))
	if err != nil {
		return s, err
	}
	title, err := systitle.Parse(text)
	return ca.Selector{Title: &title}, err
}

func (a *app) readRevocationLines(path string, data []byte) (selectors []ca.Selector, err error) {
	text, err := input.Text(data)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimPrefix(strings.Trim(strings.TrimSpace(line), `"',;`), "serial=")
		if line == "" || line[0] == '#' {
			continue
		}
		s, err := a.lineSelector(line, filepath.Dir(path))
		if err != nil {
			return nil, input.FileError(path, fmt.Errorf("line %d: %w", i+1, err))
		}
		selectors = append(selectors, s)
	}
	return selectors, nil
}

// lineSelector takes sixteen hex digits for a title, other hex for a serial,
// JSON for a line of "list --json", and anything else for a file in dir.
func (a *app) lineSelector(line, dir string) (s ca.Selector, err error) {
	if title, err := systitle.Parse(line); err == nil {
		return ca.Selector{Title: &title}, nil
	}
	if s.Serial, err = cert.ParseSerial(line); err == nil {
		return s, nil
	}
	var record ca.Record
	if line[0] == '{' && json.Unmarshal([]byte(line), &record) == nil && record.Serial != (cert.Serial{}) {
		if record.Profile.IsCA() {
			return s, errListedCA(record.Subject)
		}
		return ca.Selector{Serial: record.Serial, CA: record.CA}, nil
	}
	file, _ := sheet.Cell{Text: line}.Path(dir)
	if _, err := os.Stat(file); err != nil {
		return s, hint.With(fmt.Errorf("%.60q is no serial or title, nor a certificate's file", line),
			`a list has one of those on each line, a column "serial" or "title", or the lines of dlmsca list --json`)
	}
	s.Certificate, err = a.readCertificate(file)
	return s, err
}
