package vault

import (
	"encoding/csv"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"unicode"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/systitle"
)

const maxTableRows = 1_000_000

var tableColumns = []sheet.Column{
	{Name: "title", Aliases: []string{"system title"}, Required: true, IsValue: isTitle},
	{Name: "lot"},
	{Name: string(GUEK), Aliases: []string{"global unicast encryption key", "unicast key", "encryption key"}},
	{Name: string(GAK), Aliases: []string{"global authentication key", "authentication key"}},
	{Name: string(GBEK), Aliases: []string{"global broadcast encryption key", "broadcast key"}},
	{Name: string(KEK), Aliases: []string{"master key"}},
	{Name: string(HLSSecret)},
	{Name: string(Password), Aliases: []string{"lls password"}},
}

func isTitle(text string) bool {
	_, err := systitle.Parse(text)
	return err == nil
}

// ReadTable reads a key table from a CSV, TSV or XLSX file, or from stdin if path
// is "-". It has the columns title, lot, and those of [Names] with values in
// hex, and at most 1,000,000 rows. One invalid row refuses the whole table. No
// error quotes a key.
func ReadTable(path string, stdin io.Reader) ([]*Meter, error) {
	table, err := sheet.Open(path, stdin, tableColumns...)
	if err != nil {
		return nil, err
	}
	defer table.Close()
	if err := table.CheckOutside("a meter", func(c sheet.Cell) bool { return isTitle(c.Text) }); err != nil {
		return nil, input.FileError(path, err)
	}
	var meters []*Meter
	rows := map[systitle.Title]int{}
	for row, err := range table.Rows() {
		if err != nil {
			return nil, err
		}
		if len(meters) == maxTableRows {
			return nil, input.FileError(path, hint.With(fmt.Errorf("it has more than %d meters", maxTableRows), "split the table"))
		}
		m, err := readRow(table, row)
		if err == nil && rows[m.Title] != 0 {
			err = fmt.Errorf("the system title %v is already in row %d", m.Title, rows[m.Title])
		}
		if err != nil {
			return nil, input.FileError(path, fmt.Errorf("row %d: %w", row.Number, err))
		}
		rows[m.Title] = row.Number
		meters = append(meters, m)
	}
	if len(meters) == 0 {
		return nil, input.FileError(path, errors.New("it lists no meters"))
	}
	return meters, nil
}

func readRow(table *sheet.Table, row sheet.Row) (*Meter, error) {
	m := &Meter{Lot: row.Cell("lot").Text}
	text, err := row.Cell("title").Hex(2 * len(m.Title))
	if err != nil {
		return nil, fmt.Errorf("title: %w", err)
	}
	m.Title, err = systitle.Parse(text)
	if err != nil { // Its message would quote the cell, which may be a key in the wrong column.
		return nil, errors.New("title: it is not a system title of 16 hex digits, such as 4D4D4D0000BC614E")
	}
	if err := label.CheckLot(m.Lot); err != nil {
		return nil, err
	}
	for _, name := range Names() {
		cell := row.Cell(string(name))
		if cell.Text == "" {
			continue
		}
		value, err := readSecret(name, cell)
		if err != nil {
			return nil, err
		}
		m.Keys = append(m.Keys, Key{Name: name, Value: value})
	}
	if len(m.Keys) == 0 {
		return nil, hint.With(fmt.Errorf("meter %v has no key", m.Title), "the columns for keys are guek, gak, gbek, kek, hls_secret and password")
	}
	for _, cell := range table.Unnamed(row) {
		if value, err := decodeHex(cell.Text); err == nil && GUEK.Check(value) == nil {
			return nil, hint.With(errors.New("a key is in a column without a heading"), "name the column, or delete it")
		}
	}
	return m, nil
}

func readSecret(name Name, cell sheet.Cell) ([]byte, error) {
	// The expected length is unknown here. Check finds a key that has lost digits.
	text, err := cell.Hex(len(cell.Text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	value, err := decodeHex(text)
	if err != nil {
		err = fmt.Errorf("%s: it is not an even number of hex digits", name)
		if name == Password || name == HLSSecret {
			err = hint.With(err, "write text as the hex of its bytes: the password 1234 is 31323334")
		}
		return nil, err
	}
	return value, name.Check(value)
}

// decodeHex accepts spaces, colons, dashes and 0x, as key files do.
func decodeHex(text string) ([]byte, error) {
	digits := strings.Map(func(r rune) rune {
		if r == ':' || r == '-' || unicode.IsSpace(r) {
			return -1
		}
		return unicode.ToLower(r)
	}, text)
	return hex.DecodeString(strings.TrimPrefix(digits, "0x"))
}

// WriteTable writes the keys that meters are known to hold, in plaintext, as a
// CSV file that [ReadTable] reads. It returns the number of meters.
func WriteTable(w io.Writer, meters iter.Seq2[*Meter, error]) (count int, err error) {
	header := []string{"title", "lot"}
	for _, name := range Names() {
		header = append(header, string(name))
	}
	// The reader is usually a head-end, which would take the apostrophes and the
	// byte-order mark of a report for a part of the data.
	table := csv.NewWriter(w)
	_ = table.Write(header) // the writer keeps its first error
	for m, err := range meters {
		if err != nil {
			return count, err
		}
		cells := []string{m.Title.String(), sheet.Escape(m.Lot)}
		for _, name := range Names() {
			cells = append(cells, fmt.Sprintf("%X", m.Key(name).Value))
		}
		if err := table.Write(cells); err != nil {
			return count, err
		}
		count++
	}
	table.Flush()
	return count, table.Error()
}
