package revokelist

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

const (
	serialColumn      = "certificate serial"
	titleColumn       = "system title"
	certificateColumn = "certificate"
	profileColumn     = "profile"

	// shortTitleColumn is the title column, unless there is a "system title" too.
	shortTitleColumn = "title"
	// unclearSerialColumn is as likely to hold the meters' own serial numbers.
	unclearSerialColumn = "serial number"

	// These columns identify the reports of "dlmsca batch" and "dlmsca meter".
	outcomeColumn  = "outcome"
	datasignColumn = "datasign"
	removedColumn  = "removed" // only in the report of a takeover
)

var columns = []sheet.Column{
	{Name: serialColumn, Aliases: []string{"certificate serial number", "cert serial", "serial"}, IsValue: isSerialOrTitle},
	{Name: titleColumn, Aliases: []string{shortTitleColumn}, IsValue: isSerialOrTitle},
	{Name: certificateColumn, Aliases: []string{"certificate file", "certificate pem", "cert", "pem"}, IsValue: hasPEM},
	{Name: unclearSerialColumn, Aliases: []string{"serial no"}},
	{Name: shortTitleColumn, Secondary: true},
	{Name: profileColumn, Secondary: true},
	{Name: outcomeColumn, Secondary: true},
	{Name: datasignColumn, Secondary: true},
	{Name: removedColumn, Secondary: true},
}

// isSerialOrTitle reports whether text is a serial or a system title. A caption
// that happens to be hex, such as a date, is neither.
func isSerialOrTitle(text string) bool {
	_, err := cert.ParseSerial(text)
	if err != nil || strings.Contains(text, "-") {
		_, err = systitle.Parse(text)
	}
	return err == nil
}

func hasPEM(text string) bool { return input.HasPEM([]byte(text)) }

func (r Reader) readTable(data []byte) ([]Entry, error) {
	table, err := sheet.Open("-", bytes.NewReader(data), columns...)
	if err != nil {
		return nil, withoutFileName(err)
	}
	defer table.Close()
	if !slices.ContainsFunc([]string{serialColumn, titleColumn, certificateColumn}, table.Has) {
		return nil, hint.With(errors.New(`the column "Serial Number" could hold the serials of certificates or of meters`),
			`if they are certificates' serials in hex, rename the column to "serial"`)
	}
	// The sheet with the header may be the whole fleet, and another one the meters to revoke.
	if err := table.CheckOutside("a certificate or a meter", r.looksLikeEntry); err != nil {
		return nil, err
	}
	var entries []Entry
	for row, err := range table.Rows() {
		if err != nil {
			return nil, withoutFileName(err)
		}
		place := fmt.Sprintf("row %d", row.Number)
		if isUnissuedBatchRow(table, row) {
			r.Warn(fmt.Sprintf("%s: %s has no serial, because the batch issued nothing for it", input.Name(r.Path), place))
			continue
		}
		selectors, err := r.parseRow(table, row)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", place, err)
		}
		var successor cert.Serial
		if isTakeoverReport(table) {
			successor, _ = parseSerial(row.Cell(datasignColumn)) // the row does not depend on it
		}
		for _, selector := range selectors {
			entries = append(entries, Entry{Selector: selector, Place: place, successor: successor})
		}
	}
	return entries, nil
}

// looksLikeEntry reports whether a cell seems to name a certificate or a meter.
// Short serials and fractions do not count, because captions contain such numbers.
func (r Reader) looksLikeEntry(cell sheet.Cell) bool {
	if cell.Text == "" || cell.Number && strings.Contains(cell.Text, ".") {
		return false
	}
	if _, err := systitle.Parse(cell.Text); err == nil || identifier.MatchString(cell.Text) || hasPEM(cell.Text) {
		return true
	}
	path, ok := r.existingFile(cell.Text)
	if !ok {
		return false
	}
	_, err := r.ReadCertificate(path)
	return err == nil
}

// withoutFileName removes the name that package sheet gives a table in memory.
func withoutFileName(err error) error {
	if cause := errors.Unwrap(err); cause != nil {
		return cause
	}
	return err
}

// isUnissuedBatchRow reports whether a row of a batch report says that there is
// no certificate. Its title may be that of a meter in the field.
func isUnissuedBatchRow(table *sheet.Table, row sheet.Row) bool {
	return table.Has(serialColumn) && row.Cell(serialColumn).Text == "" && hasUnissuedOutcome(row)
}

func isTakeoverReport(table *sheet.Table) bool {
	return table.Has(removedColumn) && table.Has(datasignColumn) && table.Has(outcomeColumn)
}

func hasUnissuedOutcome(row sheet.Row) bool {
	return slices.Contains([]string{"failed", "refused", "skipped", "stopped", "not tried", "would-issue"}, row.Cell(outcomeColumn).Text)
}

// checkOutcome refuses a row of a report that would revoke by system title,
// although the work on it did not succeed. A usual cause of that failure is that
// a meter in the field has the title.
func checkOutcome(table *sheet.Table, row sheet.Row) error {
	const fix = `remove the row; if you do mean its system title, remove the column "outcome"`
	outcome := row.Cell(outcomeColumn).Text
	switch {
	case isTakeoverReport(table):
		if outcome != "taken over" && outcome != "unchanged" {
			return hint.With(fmt.Errorf("the outcome of this meter's takeover is %.40q, so it may still need its certificates", outcome),
				"remove the row, or ask the operator for the report of a finished takeover")
		}
	case table.Has(datasignColumn) && !slices.Contains([]string{"", "personalised", "unchanged", "passed", "read"}, outcome):
		return hint.With(fmt.Errorf("the outcome of this meter's personalisation is %.40q, so its system title may be that of another meter", outcome), fix)
	case !table.Has(serialColumn) && hasUnissuedOutcome(row):
		return hint.With(fmt.Errorf("the outcome of this row is %q, so its system title may be that of another meter", outcome), fix)
	}
	return nil
}

// checkUnnamed refuses an entry in a column without a name, which is how a
// second list beside the first one appears. PEM is exempt, because it is read in any column.
func (r Reader) checkUnnamed(table *sheet.Table, row sheet.Row) error {
	for _, cell := range table.Unnamed(row) {
		if !hasPEM(cell.Text) && r.looksLikeEntry(cell) {
			return hint.With(errors.New("a column without a name seems to name a certificate or a meter, which would be ignored"),
				"move it to a row of its own, or give the column a name if it is only a note")
		}
	}
	return nil
}

// parseRow returns the certificate that a row names by serial or holds as PEM,
// or else all certificates of its title. The row's other columns must agree.
func (r Reader) parseRow(table *sheet.Table, row sheet.Row) ([]ca.Selector, error) {
	if err := checkOutcome(table, row); err != nil {
		return nil, err
	}
	if err := r.checkUnnamed(table, row); err != nil {
		return nil, err
	}
	var s ca.Selector
	var err error
	s.Serial, err = parseSerial(row.Cell(serialColumn))
	if err != nil {
		return nil, err
	}
	s.Title, err = parseTitle(row)
	if err != nil {
		return nil, err
	}
	// Any other value is ignored, because the column may be about a load profile.
	if profile, err := profiles.Parse(row.Cell(profileColumn).Text); err == nil {
		s.Profile = profile
	}
	c, inline, err := r.certificateIn(row)
	if err != nil {
		return nil, err
	}
	hasSerial := s.Serial != (cert.Serial{})
	switch {
	case c == nil && !hasSerial && table.Has(serialColumn):
		return nil, hint.With(errors.New("the serial is missing"), `fill it in or remove the row; to revoke by system title, remove the column of serials`)
	case c == nil && !hasSerial && s.Title == nil:
		return nil, hint.With(errors.New("it has no system title and no readable certificate"), "fill one in, or remove the row")
	case c == nil:
		return []ca.Selector{s}, nil
	case c.IsCA():
		return nil, listedCAError(c.Subject().String())
	case hasSerial && s.Serial != c.Serial():
		return nil, fmt.Errorf("the serial is %v, but the row's certificate has the serial %v", s.Serial, c.Serial())
	}
	exact := ca.Selector{Certificate: c, Title: s.Title, Profile: s.Profile}
	if inline || table.Has(serialColumn) || s.Title == nil {
		return []ca.Selector{exact}, nil
	}
	// A file's name beside a title is only checked against it.
	return []ca.Selector{exact, s}, nil
}

// parseSerial returns the zero Serial for an empty cell.
func parseSerial(cell sheet.Cell) (cert.Serial, error) {
	if cell.Text == "" {
		return cert.Serial{}, nil
	}
	if cell.Number || strings.ContainsAny(cell.Text, ".,+") {
		return cert.Serial{}, hint.With(errors.New("a spreadsheet has turned the serial into a number"), sheet.FormatAsText)
	}
	return cert.ParseSerial(cell.Text)
}

// parseTitle returns nil if the row has no system title.
func parseTitle(row sheet.Row) (*systitle.Title, error) {
	cell := row.Cell(titleColumn)
	if cell.Text == "" {
		return nil, nil
	}
	text, err := cell.Hex(2 * len(systitle.Title{}))
	if err != nil {
		return nil, err
	}
	title, err := systitle.Parse(strings.TrimPrefix(text, "0x"))
	if err != nil {
		return nil, err
	}
	if other, err := systitle.Parse(row.Cell(shortTitleColumn).Text); err == nil && other != title {
		return nil, fmt.Errorf(`the column "system title" has %v, but the column "title" has %v`, title, other)
	}
	return &title, nil
}

// certificateIn returns the certificate that a row holds as PEM in any column,
// or that its certificate column holds or names. It returns nil if there is none.
func (r Reader) certificateIn(row sheet.Row) (c *cert.Certificate, inline bool, err error) {
	named := row.Cell(certificateColumn)
	var found []*cert.Certificate
	for _, cell := range row.Cells() {
		if cell != named && !hasPEM(cell.Text) {
			continue
		}
		objects, err := input.Decode([]byte(cell.Text))
		if err != nil && hasPEM(cell.Text) {
			return nil, false, err
		}
		for _, object := range objects {
			if object.Kind != input.Certificate { // the CSR of a batch manifest, say
				continue
			}
			parsed, err := cert.Parse(object.DER)
			if err != nil {
				return nil, false, err
			}
			found = append(found, parsed)
		}
	}
	if len(found) > 1 {
		return nil, false, hint.With(fmt.Errorf("it holds %d certificates", len(found)), "keep one in each row, without its chain")
	}
	if len(found) == 1 {
		return found[0], true, nil
	}
	if path, ok := r.existingFile(named.Text); ok {
		c, err = r.ReadCertificate(path)
	}
	return c, false, err
}
