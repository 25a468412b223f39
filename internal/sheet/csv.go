package sheet

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

// separators are tried in turn. The first stands for none: a table of one
// column may have any of the others in its cells.
const separators = "\n,;\t|:~^ "

// openText takes the separator that gives the best header.
func (t *Table) openText(s *input.Stream, columns []Column) error {
	head, _ := io.ReadAll(input.NewTextReader(bytes.NewReader(s.Head))) // reading from memory cannot fail
	candidates := separators
	skip := 0
	if sep, size := sepLine(head); size > 0 {
		candidates = string([]byte{sep})
		skip = size
	}
	var separator byte
	var tooWide error
	for _, sep := range []byte(candidates) {
		// Other errors are ignored here. A real one occurs again when the rows are
		// read, and the rest come from head ending in the middle of a row.
		h, err := findHeader(csvRecords(bytes.NewReader(head[skip:]), sep), columns)
		if errors.Is(err, errColumns) {
			tooWide = err
		}
		isProse := sep == ' ' && skip == 0 && (len(t.header.index) > 0 || h.countFilled() > len(h.index))
		if !isProse && h.betterThan(t.header) {
			t.header = h
			separator = sep
		}
	}
	if len(t.header.index) == 0 {
		if tooWide != nil {
			return fmt.Errorf("%w: %w", noHeader(columns), tooWide)
		}
		return noHeader(columns)
	}
	t.records = func(yield func(record, error) bool) {
		text := input.NewTextReader(s)
		_, _ = io.CopyN(io.Discard, text, int64(skip)) // those bytes are in s's buffer
		csvRecords(text, separator)(yield)
	}
	return t.header.err
}

// sepLine reads Excel's first line "sep=;", and returns its size.
func sepLine(head []byte) (sep byte, size int) {
	end := bytes.IndexAny(head, "\r\n")
	if end < 0 {
		return 0, 0
	}
	line := strings.TrimPrefix(string(head[:end]), `"`)
	if len(line) < 5 || !strings.EqualFold(line[:4], "sep=") {
		return 0, 0
	}
	if bytes.HasPrefix(head[end:], []byte("\r\n")) {
		end++
	}
	if strings.HasPrefix(line[4:], `\t`) {
		return '\t', end + 1
	}
	return line[4], end + 1
}

// A csvReader reads RFC 4180 as spreadsheets do. encoding/csv either refuses
// their stray quotes or lets one swallow the rest of the file, takes no bare
// CR, and sets no limit on a row.
type csvReader struct {
	r    *bufio.Reader
	sep  byte
	left int // bytes that the row may still have
	cell []byte
}

var (
	errRowSize = fmt.Errorf("the row is longer than the limit of %s", input.Size(rowLimit))
	errColumns = fmt.Errorf("the row has more than %d columns", maxColumns)
	errQuote   = hint.With(errors.New("a quote is never closed"), `close it, and write a quote inside a cell as ""`)
)

func csvRecords(r io.Reader, sep byte) iter.Seq2[record, error] {
	return func(yield func(record, error) bool) {
		c := csvReader{r: bufio.NewReader(r), sep: sep}
		empty := 0
		for number := 1; ; number++ {
			cells, err := c.row()
			if err == nil && len(cells) == 1 && cells[0].Text == "" {
				empty++
				if empty <= maxRows {
					continue
				}
				err = fmt.Errorf("more than %d consecutive rows are empty", maxRows)
			}
			empty = 0
			if err != nil && !errors.Is(err, io.EOF) {
				yield(record{}, fmt.Errorf("row %d: %w", number, err))
				return
			}
			if !yield(record{number: number, cells: cells}, nil) || err != nil {
				return
			}
		}
	}
}

// row returns io.EOF together with the last row.
func (c *csvReader) row() (cells []Cell, err error) {
	c.left = rowLimit
	for len(cells) < maxColumns {
		end, err := c.field()
		cells = append(cells, textCell(string(c.cell)))
		if err != nil || end == '\n' {
			return cells, err
		}
	}
	return nil, errColumns
}

// field reads one cell into c.cell, and returns the byte that ended it.
func (c *csvReader) field() (end byte, err error) {
	c.cell = c.cell[:0]
	b, err := c.byte()
	for err == nil && b == ' ' {
		b, err = c.byte()
	}
	spansLines := false
	if err == nil && b == '"' {
		b, err = c.quoted()
		spansLines = bytes.IndexByte(c.cell, '\n') >= 0
	}
	for ; err == nil && b != c.sep && b != '\n'; b, err = c.byte() {
		if spansLines && b != ' ' {
			return 0, errQuote // what seemed to close it opens a cell of a later row
		}
		c.cell = append(c.cell, b)
	}
	return b, err
}

// quoted reads up to the closing quote, and returns the byte after it.
func (c *csvReader) quoted() (byte, error) {
	for {
		b, err := c.byte()
		if errors.Is(err, io.EOF) || errors.Is(err, errRowSize) {
			return 0, errQuote
		} else if err != nil {
			return 0, err
		}
		if b == '"' {
			b, err = c.byte()
			if err != nil || b != '"' {
				return b, err
			}
		}
		c.cell = append(c.cell, b)
	}
}

// byte returns the next byte, and any line ending as a line feed.
func (c *csvReader) byte() (byte, error) {
	c.left--
	if c.left < 0 {
		return 0, errRowSize
	}
	b, err := c.r.ReadByte()
	if b != '\r' {
		return b, err
	}
	b, err = c.r.ReadByte()
	if err == nil && b != '\n' {
		err = c.r.UnreadByte()
	} else if errors.Is(err, io.EOF) {
		err = nil
	}
	return '\n', err
}
