// Package sheet reads tables as spreadsheets save them, in CSV, TSV or XLSX,
// and writes reports that are safe to open in one.
//
// Start with [Open] or [NewReport]. Tables are streamed. A fault that could
// hide rows, such as a quote that is never closed, is an error and never a
// shorter table. Hidden rows are an error too, because it is unclear whether the
// user wants them included.
package sheet

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"path/filepath"
	"slices"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

const (
	headerRows = 50      // the header is among this many first rows that are not empty
	rowLimit   = 1 << 20 // bytes
	maxColumns = 1 << 14 // as in Excel
)

// ErrNoHeader means that no row names the required columns.
var ErrNoHeader = errors.New("no header row")

// A Column is one that the caller looks for. Headers match whatever their
// case, spacing and punctuation. Other columns are ignored.
type Column struct {
	Name     string
	Aliases  []string // tried in order when no header is Name
	Required bool
	// Secondary columns do not make a header by themselves.
	Secondary bool
	// IsValue, if set, recognises the column's values. A table that has one
	// above its header is refused, because that row would not be read.
	IsValue func(text string) bool
}

// A Table is an open sheet whose header has been found.
type Table struct {
	path    string
	header  header
	records iter.Seq2[record, error]
	closer  io.Closer

	otherSheets []unreadSheet
}

// An unreadSheet is a visible sheet of a workbook that has no header.
type unreadSheet struct {
	name      string
	firstRows []record
}

// A record is a row with all its cells.
type record struct {
	number int
	cells  []Cell
	hidden bool // in a workbook, by hand or by a filter
}

// countFilled counts the cells that are not empty.
func (r record) countFilled() (n int) {
	for _, c := range r.cells {
		if c.Text != "" {
			n++
		}
	}
	return n
}

// Open opens a table, from stdin if path is "-". Its errors name the file.
func Open(path string, stdin io.Reader, columns ...Column) (*Table, error) {
	s, err := input.Open(path, stdin)
	if err != nil {
		return nil, err
	}
	t, err := New(path, s, columns...)
	if err != nil {
		_ = s.Close() // nothing was written
	}
	return t, err
}

// New is [Open] for a file that is open already. Closing the table closes it.
// Unless the file is a ZIP, it is still unread after [ErrNoHeader].
func New(path string, s *input.Stream, columns ...Column) (*Table, error) {
	t := &Table{path: path, closer: s}
	var err error
	switch {
	case s.IsZip():
		var archive *zip.Reader
		archive, err = s.Zip()
		if err == nil {
			return FromWorkbook(path, s, archive, columns...)
		}
	case bytes.HasPrefix(s.Head, []byte("\xD0\xCF\x11\xE0")):
		err = hint.With(errors.New("this is an XLS workbook, or one with a password"), saveAs)
	default:
		err = t.openText(s, columns)
	}
	if err != nil {
		return nil, input.FileError(path, err)
	}
	return t, nil
}

const saveAs = "save it as CSV, or as XLSX without a password"

// Close closes the file.
func (t *Table) Close() error { return t.closer.Close() }

// Has reports whether the table has the column of that [Column.Name].
func (t *Table) Has(name string) bool {
	_, ok := t.header.index[name]
	return ok
}

// Rows yields the rows below the header, once, leaving out empty rows and
// repeats of the header. An error names the file and is the last thing yielded.
func (t *Table) Rows() iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		for r, err := range t.records {
			if err != nil {
				yield(Row{}, input.FileError(t.path, err))
				return
			}
			if !t.header.isDataRow(r) {
				continue
			}
			if !yield(Row{r.number, r.cells, t.header.index}, nil) {
				return
			}
		}
	}
}

// CheckOutside refuses a file with an entry that shows but that [Table.Rows]
// leaves out: above the header, or in the first rows of a workbook's other
// sheets. The user may mean those entries too, or those instead. what names an
// entry in the error, such as "a meter".
func (t *Table) CheckOutside(what string, isEntry func(Cell) bool) error {
	for _, r := range t.header.searched {
		if r.number < t.header.number && slices.ContainsFunc(r.cells, isEntry) {
			return hint.With(fmt.Errorf("row %d seems to name %s, but it is above the header, and would not be acted on", r.number, what),
				"move it into the table, or remove it if it is a caption")
		}
	}
	for _, s := range t.otherSheets {
		for _, r := range s.firstRows {
			if slices.ContainsFunc(r.cells, isEntry) {
				return hint.With(fmt.Errorf("row %d of the sheet %.60q seems to name %s, but only another sheet has the header", r.number, s.name, what),
					"copy the rows that you mean to a new workbook, below the header")
			}
		}
	}
	return nil
}

// A Row is one row of a table.
type Row struct {
	Number int // as a spreadsheet shows it
	cells  []Cell
	index  map[string]int
}

// Cell returns the row's cell in the column of that [Column.Name], which is
// empty if there is none.
func (r Row) Cell(name string) Cell {
	if i, ok := r.index[name]; ok && i < len(r.cells) {
		return r.cells[i]
	}
	return Cell{}
}

// Cells returns all cells of the row, including those of other columns.
func (r Row) Cells() []Cell { return r.cells }

// Unnamed returns the row's cells in columns whose header is empty or missing.
func (t *Table) Unnamed(r Row) []Cell {
	var cells []Cell
	for i, cell := range r.cells {
		if i >= len(t.header.cells) || t.header.cells[i].Text == "" {
			cells = append(cells, cell)
		}
	}
	return cells
}

// Dir returns the folder that the table's paths are relative to.
func (t *Table) Dir() string { return filepath.Dir(t.path) }
