package batch

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/systitle"
)

const (
	csrColumn      = "csr"
	titleColumn    = "system title"
	templateColumn = "template"
	lotColumn      = "lot"
	noteColumn     = "note"

	// minInlineCSRLength is shorter than any CSR in text form, and longer than
	// most paths.
	minInlineCSRLength = 150
)

var columns = []sheet.Column{
	{Name: csrColumn, Aliases: []string{"csr file", "csr path", "csr pem"}, Required: true, IsValue: isCSRCell},
	{Name: titleColumn, Aliases: []string{"title", "sys title"}},
	{Name: templateColumn},
	{Name: lotColumn},
	{Name: noteColumn},
}

// isCSRCell recognises a CSR, or the name of its file.
func isCSRCell(text string) bool {
	return input.HasPEM([]byte(text)) || slices.Contains([]string{".csr", ".req", ".p10", ".pem", ".der"}, strings.ToLower(filepath.Ext(text)))
}

func (m *Manifest) useTable(path string, table *sheet.Table) error {
	err := table.CheckOutside("a CSR", func(c sheet.Cell) bool { return isCSRCell(c.Text) })
	if err != nil {
		return input.FileError(path, err)
	}
	m.hasTemplateColumn = table.Has(templateColumn)
	m.rows = func(yield func(Row, error) bool) {
		for cells, err := range table.Rows() {
			if err != nil {
				yield(Row{}, err)
				return
			}
			row := Row{Number: cells.Number, Source: fmt.Sprintf("%s row %d", m.name, cells.Number)}
			if text := cells.Cell(csrColumn).Text; strings.HasPrefix(text, "-----BEGIN ") && strings.Count(text, "-----") == 2 && strings.HasSuffix(text, "-") {
				// The lines of the block follow as rows, so every later row number would be wrong.
				yield(Row{}, hint.With(fmt.Errorf("%s: a PEM block runs over several rows", row.Source), "put it in one cell, in quotes"))
				return
			}
			row.Err = row.fill(cells, table.Dir())
			if row.Err != nil {
				row.Request = nil
			}
			if !yield(row, nil) {
				return
			}
		}
	}
	return nil
}

func (row *Row) fill(cells sheet.Row, dir string) (err error) {
	template := cells.Cell(templateColumn)
	row.Template = template.Text
	row.Lot = cells.Cell(lotColumn).Text
	// A cell may have several lines, but a note has one.
	row.Note = strings.Join(strings.Fields(cells.Cell(noteColumn).Text), " ")
	requestErr := row.readRequest(cells.Cell(csrColumn), dir)
	if err := row.readTitle(cells.Cell(titleColumn)); err != nil {
		return err
	}
	if requestErr == nil && strings.ContainsAny(template.Text, `./\`) { // a file, not a built-in name
		row.Template, err = template.Path(dir)
		return err
	}
	return requestErr
}

// readRequest reads the CSR from a cell that holds either the CSR itself or the path
// of its file.
func (row *Row) readRequest(cell sheet.Cell, dir string) (err error) {
	if cell.Text == "" {
		return errors.New("the csr cell is empty")
	}
	var inlineErr error
	if text := []byte(cell.Text); len(text) >= minInlineCSRLength || input.HasPEM(text) {
		row.Request, inlineErr = csr.Decode(text)
		if inlineErr == nil || input.HasPEM(text) {
			return inlineErr
		}
	}
	path, err := cell.Path(dir)
	if err != nil {
		return err
	}
	data, err := readRegular(path)
	if err != nil && inlineErr != nil && !strings.Contains(cell.Text, ".") {
		return inlineErr // the cell may hold a private key, so no message quotes it
	}
	row.Source += " (" + cell.Text + ")"
	if errors.Is(err, fs.ErrNotExist) {
		return hint.With(err, "a path is relative to the manifest's folder")
	} else if err != nil {
		return err
	}
	row.Request, err = csr.Decode(data)
	return err
}

// readTitle reads the expected system title. The CA compares it with the CSR. The
// only mismatch reported here is one that a spreadsheet's rounding explains.
func (row *Row) readTitle(cell sheet.Cell) error {
	if cell.Text == "" {
		return nil
	}
	text, err := cell.Hex(2 * len(systitle.Title{}))
	if err != nil {
		return fmt.Errorf("the system title is %.40q: %w", cell.Text, err)
	}
	title, err := systitle.Parse(strings.TrimPrefix(strings.TrimPrefix(text, "0x"), "0X"))
	if err != nil {
		return err
	}
	row.Title = &title
	if row.Request == nil || title[len(title)-1]&0x0F != 0 { // rounding leaves a 0 at the end
		return nil
	}
	if requested, err := row.Request.Title(); err == nil && sheet.Rounded(title.String(), requested.String()) {
		return hint.With(fmt.Errorf("the system title is %s, but the CSR is for %s: a spreadsheet has turned it into a number and rounded it", title, requested), sheet.FormatAsText)
	}
	return nil
}
