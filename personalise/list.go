package personalise

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/systitle"
)

// maxMeters is the most rows in a list.
const maxMeters = 100_000

// A Meter is one row of a list.
type Meter struct {
	Row    int // as a spreadsheet shows it
	Config dlms.Config
	// KeyFile is the path of the row's key file, if it has one.
	KeyFile string
	// Replace, if not nil, takes the place of [Options.Replace] for this meter.
	Replace *bool
	// Err says why the row is unusable. The other rows are still processed.
	Err error
}

var listColumns = []sheet.Column{
	{Name: "meter", Aliases: []string{"address", "meter address"}, Required: true, IsValue: isMeterAddress},
	{Name: "title", Aliases: []string{"system title"}},
	{Name: "keys", Aliases: []string{"key file", "keys file"}},
	{Name: "physical_address"},
	{Name: "guek"}, {Name: "gak"}, {Name: "hls_secret"}, {Name: "password"},
	{Name: "replace"},
}

// isMeterAddress distinguishes an address from a caption above the header.
func isMeterAddress(text string) bool {
	return dlms.CheckAddress(text) == nil
}

// ReadListFile reads a list of meters from a CSV, TSV or XLSX file. It may have
// 100,000 rows, each of which changes a copy of common:
//
//	meter              the address; the only required column
//	title              the system title that the meter must have
//	keys               its key file, relative to the list
//	guek, gak,
//	hls_secret,
//	password           single secrets in hex, which override any key file
//	physical_address   its lower HDLC address, on a shared bus
//	replace            yes to give this meter new keys, or no
//
// The whole list is refused if a row could be missed, if "replace" is unclear, or
// if a meter has the client's system title.
func ReadListFile(path string, common dlms.Config) ([]Meter, error) {
	return readList(path, nil, common)
}

// ReadList is [ReadListFile] for a pipe. Paths in it are relative to the working
// folder.
func ReadList(r io.Reader, common dlms.Config) ([]Meter, error) { return readList("-", r, common) }

func readList(path string, stdin io.Reader, common dlms.Config) (meters []Meter, err error) {
	table, err := sheet.Open(path, stdin, listColumns...)
	if err != nil {
		return nil, err
	}
	defer table.Close()
	err = table.CheckOutside("a meter", func(c sheet.Cell) bool { return isMeterAddress(c.Text) })
	if err != nil {
		return nil, input.FileError(path, err)
	}
	for row, err := range table.Rows() {
		if err != nil {
			return nil, err
		}
		if len(meters) == maxMeters {
			return nil, input.FileError(path, hint.With(fmt.Errorf("it has more than %d meters", maxMeters), "split the list"))
		}
		m := Meter{Row: row.Number, Config: common}
		m.Replace, err = parseReplace(row.Cell("replace").Text)
		if err != nil {
			return nil, input.FileError(path, fmt.Errorf("row %d: %w", row.Number, err))
		}
		m.Err = m.read(row, table.Dir())
		meters = append(meters, m)
	}
	if len(meters) == 0 {
		return nil, input.FileError(path, errors.New("it lists no meters"))
	}
	if err := checkClientTitle(meters); err != nil {
		return nil, input.FileError(path, err)
	}
	return meters, nil
}

// parseReplace returns nil for an empty cell.
func parseReplace(text string) (*bool, error) {
	switch strings.ToLower(text) {
	case "":
		return nil, nil
	case "yes", "y", "true", "1":
		return new(true), nil
	case "no", "n", "false", "0":
		return new(false), nil
	}
	// The text is not quoted, because it may be a key in the wrong column.
	return nil, hint.With(errors.New("replace: the value is neither yes nor no"), "write yes to give this meter new keys and revoke its certificates, or leave the cell empty")
}

// checkClientTitle refuses a list in which a meter has the client's system title.
// Meters on a line share keys, so a session with any of them would use that
// meter's IVs (Green Book 9.2.3.3.7.3).
func checkClientTitle(meters []Meter) error {
	for _, m := range meters {
		if title := m.Config.MeterTitle; title != nil && *title == m.Config.Title {
			return hint.Suggest(fmt.Errorf("row %d: the meter has the client's system title %v, so they would repeat each other's IVs", m.Row, title),
				hint.MeterUseStationTitle)
		}
	}
	return nil
}

// read fills in m from a row, and returns the first error. It still reads the other
// cells, so that the system title of an invalid row is checked and reported.
func (m *Meter) read(row sheet.Row, dir string) (first error) {
	// An invalid address is not quoted, because it may be a key in the wrong column.
	address := row.Cell("meter").Text
	if err := dlms.CheckAddress(address); err != nil {
		first = hint.With(errors.New("meter: not a meter's address"), "%s", hint.Of(err))
	} else {
		m.Config.Address = address
	}
	for _, column := range listColumns {
		cell := row.Cell(column.Name)
		if cell.Text == "" || column.Name == "meter" || column.Name == "replace" {
			continue
		}
		err := m.set(column.Name, cell, dir)
		if err != nil && first == nil {
			first = fmt.Errorf("%s: %w", column.Name, err)
		}
	}
	return first
}

// keyPattern matches text that may be a key, which an error must not quote.
var keyPattern = regexp.MustCompile(`^(0x)?([[:xdigit:]]{2}[ :-]?){16,}$`)

func (m *Meter) set(column string, cell sheet.Cell, dir string) (err error) {
	c := &m.Config
	if (column == "keys" || column == "physical_address") && keyPattern.MatchString(cell.Text) {
		return errors.New(`it looks like a key, which belongs in the column "guek" or "gak"`)
	}
	switch column {
	case "title":
		text, err := cell.Hex(2 * len(systitle.Title{}))
		if err != nil {
			return err
		}
		title, err := systitle.Parse(text)
		if err != nil {
			return errors.New("not a system title of 16 hex digits")
		}
		c.MeterTitle = &title
	case "keys":
		path, err := cell.Path(dir)
		if err != nil {
			return err
		}
		file, err := dlms.ReadKeyFile(path)
		if err != nil {
			return err
		}
		c.Secrets = file.Secrets
		m.KeyFile = path
	case "physical_address":
		return c.Model.Set(column, cell.Text)
	default:
		s := &c.Secrets
		target := map[string]*[]byte{"guek": &s.GUEK, "gak": &s.GAK, "hls_secret": &s.HLSSecret, "password": &s.Password}[column]
		digits := len(cell.Text) // only keys have a fixed size
		if column == "guek" || column == "gak" {
			digits = 2 * c.Model.Suite.KeySize()
		}
		*target, err = parseSecret(cell, digits)
	}
	return err
}

func parseSecret(cell sheet.Cell, digits int) ([]byte, error) {
	text, err := cell.Hex(digits)
	if err != nil {
		return nil, err
	}
	secret, err := hex.DecodeString(strings.NewReplacer(" ", "", ":", "", "-", "").Replace(strings.TrimPrefix(text, "0x")))
	if err != nil {
		return nil, errors.New("it must be an even number of hex digits")
	}
	return secret, nil
}
