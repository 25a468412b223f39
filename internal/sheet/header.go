package sheet

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"unicode"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// A header is the row that names the columns.
type header struct {
	record
	index map[string]int // by Column.Name
	err   error          // why it cannot be used

	searched []record // the first rows that are not empty
}

// isDataRow reports whether r is a row of data under this header.
func (h header) isDataRow(r record) bool {
	return r.number > h.number && r.countFilled() > 0 && !slices.Equal(r.cells, h.cells)
}

// betterThan prefers the row that names more columns. Among equals the first
// wins, so that no rows are lost above a later row that resembles a header. The
// exception is a first row with a single cell, which is probably a caption.
func (h header) betterThan(other header) bool {
	switch {
	case len(h.index) != len(other.index) || len(h.index) == 0:
		return len(h.index) > len(other.index)
	case h.number == other.number: // under another separator
		return len(h.cells) > len(other.cells)
	}
	return other.countFilled() == 1 && h.countFilled() > 1
}

// findHeader returns the best header among the first records, with an empty
// index if there is none, and the error that ended the search early.
func findHeader(records iter.Seq2[record, error], columns []Column) (best header, _ error) {
	var seen []record
	var readErr error
	for r, err := range records {
		if err != nil {
			readErr = err
			break
		}
		if r.countFilled() == 0 {
			continue
		}
		if h := asHeader(r, columns); h.betterThan(best) {
			best = h
		}
		seen = append(seen, r)
		if len(seen) == headerRows {
			break
		}
	}
	best.searched = seen
	if best.err == nil {
		best.err = best.checkRowsAbove(seen, columns)
	}
	return best, readErr
}

// checkRowsAbove refuses data above the header, as sorting a table together
// with its header leaves it.
func (h header) checkRowsAbove(records []record, columns []Column) error {
	for _, r := range records {
		if r.number >= h.number {
			break
		}
		row := Row{r.number, r.cells, h.index}
		for _, column := range columns {
			text := row.Cell(column.Name).Text
			if text != "" && column.IsValue != nil && column.IsValue(text) {
				return hint.With(fmt.Errorf("row %d has a value in the column %q, but the header is below it, in row %d", r.number, column.Name, h.number),
					"move the header above all rows of data")
			}
		}
	}
	return nil
}

func asHeader(r record, columns []Column) header {
	names := make([]string, len(r.cells))
	for i, c := range r.cells {
		if len(c.Text) < 100 {
			names[i] = normaliseHeader(c.Text)
		}
	}
	h := header{record: r, index: map[string]int{}}
	hasPrimary := false
	for _, column := range columns {
		for _, name := range append([]string{column.Name}, column.Aliases...) {
			if i := slices.Index(names, normaliseHeader(name)); i >= 0 {
				h.index[column.Name] = i
				hasPrimary = hasPrimary || !column.Secondary
				if slices.Contains(names[i+1:], names[i]) {
					h.err = hint.With(fmt.Errorf("row %d: two columns are named %q", r.number, name), "rename or remove one")
				}
				break
			}
		}
		if _, found := h.index[column.Name]; column.Required && !found {
			return header{}
		}
	}
	if !hasPrimary {
		return header{}
	}
	return h
}

// normaliseHeader keeps the letters and digits of a header, in lower case, without a
// remark in brackets such as "(hex)".
func normaliseHeader(s string) string {
	if i := strings.IndexAny(s, "(["); i > 0 {
		s = s[:i]
	}
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, s)
}

func noHeader(columns []Column) error {
	var required, all []string
	for _, c := range columns {
		if !c.Secondary {
			all = append(all, c.Name)
		}
		if c.Required {
			required = append(required, fmt.Sprintf("%q", c.Name))
		}
	}
	err := ErrNoHeader
	if len(required) > 0 {
		err = fmt.Errorf("%w with a column %s", err, strings.Join(required, " and "))
	}
	return hint.With(err, "one of the first %d rows must name the columns, such as: %s", headerRows, strings.Join(all, ","))
}
