package sheet

import (
	"archive/zip"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"iter"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

// A workbook (ECMA-376) is read here and not by a library, because excelize's
// streaming reader ends without an error at damaged XML, which would lose
// rows, and does not say which cells are numbers.

const (
	maxRows      = 1 << 20 // as in Excel
	maxSheets    = 1000
	stringsLimit = 128 << 20 // of the shared strings, which stay in memory

	// The XML of real workbooks is compressed 10 to 30 times. Without a limit on
	// that ratio, a small file could keep the reader busy for hours.
	maxCompressionRatio = 100
	minXMLBudget        = 16 << 20

	// cellsLimit limits the total size of all cells read, since a few bytes of XML
	// can stand for a long shared string, or for thousands of columns left out.
	cellsLimit = 1 << 30
	cellSize   = 16 // the bytes counted for a cell, in addition to its text
)

// IsWorkbook reports whether an archive is a spreadsheet, in any format.
func IsWorkbook(archive *zip.Reader) bool {
	return slices.ContainsFunc(archive.File, func(f *zip.File) bool {
		return f.Name == "[Content_Types].xml" || f.Name == "META-INF/manifest.xml"
	})
}

// FromWorkbook is [New] for a stream whose archive has been read already.
func FromWorkbook(path string, s *input.Stream, archive *zip.Reader, columns ...Column) (*Table, error) {
	t := &Table{path: path, closer: s}
	if err := t.openWorkbook(archive, s.Size(), columns); err != nil {
		return nil, input.FileError(path, err)
	}
	return t, nil
}

type workbook struct {
	parts   map[string]*zip.File // by name in lower case
	sheets  []worksheet          // those that are not hidden
	strings []byte               // the shared strings, end to end
	ends    []int32

	xmlLeft   uint64
	cellsLeft int
}

type worksheet struct{ name, part string }

// openWorkbook takes the one visible sheet that has the header.
func (t *Table) openWorkbook(archive *zip.Reader, size int64, columns []Column) error {
	w := &workbook{parts: map[string]*zip.File{}, xmlLeft: minXMLBudget + maxCompressionRatio*uint64(size), cellsLeft: cellsLimit}
	for _, f := range archive.File {
		w.parts[strings.ToLower(f.Name)] = f
	}
	if w.parts["xl/workbook.xml"] == nil {
		return hint.With(errors.New("this is not an XLSX workbook"), saveAs)
	}
	if err := w.load(); err != nil {
		return err
	}
	var chosen worksheet
	for _, s := range w.sheets {
		h, err := findHeader(w.records(s.part), columns)
		switch {
		case err != nil:
			return err
		case len(h.index) == 0:
			t.otherSheets = append(t.otherSheets, unreadSheet{s.name, h.searched})
		case t.records != nil:
			return hint.With(fmt.Errorf("the sheets %q and %q both have the header", chosen.name, s.name), "hide or delete the one that you do not mean")
		default:
			chosen = s
			t.header = h
			t.records = w.records(s.part)
		}
	}
	if t.records == nil {
		return noHeader(columns)
	}
	if t.header.err != nil {
		return t.header.err
	}
	return w.checkNoHiddenRows(chosen, t.header)
}

// checkNoHiddenRows refuses a sheet with data in hidden rows. Someone who has
// filtered a sheet may mean the rows that show, or may have forgotten the
// filter. It reads the whole sheet, so that no row is acted on before it fails.
func (w *workbook) checkNoHiddenRows(s worksheet, h header) error {
	scan := *w // with a copy of the budget for cells
	var first, hidden, visible int
	for r, err := range scan.records(s.part) {
		if err != nil {
			break // Table.Rows reports the error when it reads the rows
		}
		switch {
		case !h.isDataRow(r):
		case !r.hidden:
			visible++
		default:
			first = cmp.Or(first, r.number)
			hidden++
		}
	}
	if hidden == 0 {
		return nil
	}
	return hint.With(fmt.Errorf("the sheet %q has hidden or filtered rows: %d of %d, the first is row %d", s.name, hidden, hidden+visible, first),
		"copy the rows that you mean to a new workbook; only if you mean all %d rows, clear the filter and unhide them", hidden+visible)
}

// isHidden reports whether a <row> does not show (ECMA-376 part 1, 18.3.1.73).
func isHidden(row xml.StartElement) bool {
	hidden := attr(row, "hidden")
	height, err := strconv.ParseFloat(attr(row, "ht"), 64)
	return hidden == "1" || hidden == "true" || err == nil && height == 0
}

func (w *workbook) load() error {
	targets := map[string]string{}
	sharedStrings := ""
	const relations, index = "xl/_rels/workbook.xml.rels", "xl/workbook.xml"
	if err := w.checkPartSizes(relations, index); err != nil {
		return err
	}
	err := w.walk(relations, func(p *part, e xml.StartElement) error {
		target := attr(e, "Target")
		if !path.IsAbs(target) {
			target = path.Join("xl", target)
		}
		target = strings.TrimPrefix(target, "/")
		switch path.Base(attr(e, "Type")) {
		case "sharedStrings":
			sharedStrings = target
		case "worksheet":
			targets[attr(e, "Id")] = target
		}
		if len(targets) > maxSheets {
			return fmt.Errorf("there are more than %d sheets", maxSheets)
		}
		return nil
	})
	if err != nil {
		return err
	}
	err = w.walk(index, func(_ *part, e xml.StartElement) error {
		id := attr(e, "id")
		if state := attr(e, "state"); e.Name.Local == "sheet" && targets[id] != "" && (state == "" || state == "visible") {
			w.sheets = append(w.sheets, worksheet{attr(e, "name"), targets[id]})
			delete(targets, id)
		}
		return nil
	})
	if err != nil {
		return err
	}
	parts := []string{sharedStrings}
	for _, s := range w.sheets {
		parts = append(parts, s.part)
	}
	if err := w.checkPartSizes(parts...); err != nil || sharedStrings == "" {
		return err
	}
	return w.walk(sharedStrings, w.addString)
}

// checkPartSizes refuses parts that are too large before any is read. It can trust the
// sizes that they declare, since package zip unpacks no more than that.
func (w *workbook) checkPartSizes(names ...string) error {
	for _, name := range names {
		switch f := w.parts[strings.ToLower(name)]; {
		case f == nil: // walk reports the missing part
		case f.UncompressedSize64 > partLimit:
			return partError(name, fmt.Errorf("it unpacks to more than %s", input.Size(partLimit)))
		case f.UncompressedSize64 > w.xmlLeft:
			return partError(name, fmt.Errorf("the workbook unpacks to more than %d times its size", maxCompressionRatio))
		default:
			w.xmlLeft -= f.UncompressedSize64
		}
	}
	return nil
}

func (w *workbook) addString(p *part, e xml.StartElement) error {
	if e.Name.Local != "si" {
		return nil
	}
	text, err := p.text()
	w.strings = append(w.strings, text...)
	w.ends = append(w.ends, int32(len(w.strings)))
	if len(w.strings)+4*len(w.ends) > stringsLimit {
		return fmt.Errorf("it has more than %s of text", input.Size(stringsLimit))
	}
	return err
}

var errStop = errors.New("the caller has seen enough")

func (w *workbook) records(name string) iter.Seq2[record, error] {
	return func(yield func(record, error) bool) {
		var r record
		size := 0 // bytes of text in the row so far
		next := 0 // the row's next column
		err := w.walk(name, func(p *part, e xml.StartElement) error {
			switch e.Name.Local {
			case "row":
				if r.number > 0 && !yield(r, nil) {
					return errStop
				}
				number, err := strconv.Atoi(attr(e, "r"))
				if err != nil && !errors.Is(err, strconv.ErrRange) {
					number = r.number + 1
				}
				if number > maxRows {
					return fmt.Errorf("a row's number is beyond the limit of %d", maxRows)
				}
				if number <= r.number {
					return fmt.Errorf("row %d follows row %d", number, r.number)
				}
				r = record{number: number, hidden: isHidden(e)}
				size = 0
				next = 0
			case "c":
				cell, err := w.cell(p, e)
				column := columnOf(attr(e, "r"), next)
				size += len(cell.Text)
				if err == nil && (size > rowLimit || column >= maxColumns || column < next) {
					err = fmt.Errorf("row %d is too long, or its cells are out of order", r.number)
				}
				// A cell that has only a colour may stand far to the right in every row.
				next = column + 1
				if err != nil || cell.Text == "" {
					return err
				}
				if err := w.countCellBytes((next - len(r.cells)) * cellSize); err != nil {
					return err
				}
				r.cells = append(append(r.cells, make([]Cell, column-len(r.cells))...), cell)
			}
			return nil
		})
		if !errors.Is(err, errStop) {
			yield(r, err)
		}
	}
}

// countCellBytes counts size bytes against cellsLimit.
func (w *workbook) countCellBytes(size int) error {
	w.cellsLeft -= size
	if w.cellsLeft < 0 {
		return fmt.Errorf("the cells, written out, would fill more than %s", input.Size(cellsLimit))
	}
	return nil
}

// columnOf returns the column of a reference such as "AB12", counted from 0.
func columnOf(ref string, otherwise int) int {
	n := 0
	for i := 0; i < len(ref) && 'A' <= ref[i] && ref[i] <= 'Z' && n <= maxColumns; i++ {
		n = n*26 + int(ref[i]-'A') + 1
	}
	if n == 0 {
		return otherwise
	}
	return n - 1
}

// uncalculated stands for a formula that a script wrote and no spreadsheet has
// calculated. As an empty cell, it would skip its row or select a default.
const uncalculated = "(a formula without a saved result)"

func (w *workbook) cell(p *part, e xml.StartElement) (Cell, error) {
	text, err := p.text()
	if err == nil && text == "" && p.formula && (!p.value || attr(e, "t") != "str") {
		return Cell{Text: uncalculated}, nil
	}
	if err != nil || text == "" {
		return Cell{}, err
	}
	switch attr(e, "t") {
	case "", "n":
		return Cell{Text: text, Number: true}, nil
	case "s":
		i, err := strconv.Atoi(text)
		if err != nil || i < 0 || i >= len(w.ends) {
			return Cell{}, errors.New("a cell refers to a string that is not there")
		}
		start := int32(0)
		if i > 0 {
			start = w.ends[i-1]
		}
		text = string(w.strings[start:w.ends[i]])
	}
	return textCell(escapes.Replace(text)), w.countCellBytes(len(text))
}

// escapes are those of ST_Xstring that occur in a pasted PEM block.
var escapes = strings.NewReplacer("_x005F_", "_", "_x000D_", "\r", "_x000d_", "\r", "_x000A_", "\n", "_x000a_", "\n", "_x0009_", "\t")

// walk calls visit for each element of a part that visit itself has not consumed.
func (w *workbook) walk(name string, visit func(*part, xml.StartElement) error) error {
	f := w.parts[strings.ToLower(name)]
	if f == nil {
		return partError(name, errors.New("it is missing"))
	}
	r, err := f.Open()
	if err != nil {
		return partError(name, err)
	}
	defer r.Close()
	if err := newPart(r).walk(visit); err != nil {
		return partError(name, err)
	}
	return nil
}

func partError(name string, err error) error {
	return hint.With(fmt.Errorf("cannot read the workbook: %s: %w", name, err), "save it again, or as CSV")
}
