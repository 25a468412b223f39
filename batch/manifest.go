package batch

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/systitle"
)

// maxRows limits the memory that a run needs to detect repeated CSRs.
const maxRows = 10_000_000

// A Row is one CSR of a manifest.
type Row struct {
	// Number is the row as a spreadsheet shows it. In any other manifest the
	// rows are counted from 1.
	Number int
	// Source says where the row is: "shift.csv row 7 (a.csr)", "in/a.csr" or
	// "shift.pem line 12".
	Source string
	// Request is nil if Err is not.
	Request *csr.Request
	// Title is the system title that the manifest expects, or nil.
	Title *systitle.Title
	// Template is a template's name or file, if the manifest names any.
	Template string
	// Lot and Note are those of the row's cells, if the manifest has such columns.
	Lot, Note string
	// Err is why the row is unusable.
	Err error

	skipped   bool // the row is not a CSR at all, and Err says what it is
	otherKind bool // the row is a valid PEM block, but not a CSR
}

// rows are a manifest's rows, or an error that ends them.
type rows = iter.Seq2[Row, error]

// A Manifest is a list of CSRs: a folder, a ZIP archive, a PEM bundle, or a CSV, TSV
// or XLSX table. It is read while the batch runs, and can be read only once.
type Manifest struct {
	name              string
	rows              rows
	closer            io.Closer // nil for a folder
	hasTemplateColumn bool
}

// Open opens a manifest. Its content tells which form it has.
func Open(path string) (*Manifest, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		members, err := listFolder(path)
		if err != nil {
			return nil, err
		}
		return &Manifest{name: path, rows: memberRows(members)}, nil
	}
	return open(path, nil)
}

// Read is [Open] for a pipe. Paths in it are relative to the working folder.
func Read(r io.Reader) (*Manifest, error) { return open("-", r) }

func open(path string, stdin io.Reader) (*Manifest, error) {
	s, err := input.Open(path, stdin)
	if err != nil {
		return nil, err
	}
	m := &Manifest{name: input.Name(path), closer: s}
	if s.IsZip() {
		err = m.openArchive(path, s)
	} else {
		err = m.openFile(path, s)
	}
	if err != nil {
		_ = s.Close() // nothing was written
		return nil, err
	}
	return m, nil
}

func (m *Manifest) openArchive(path string, s *input.Stream) error {
	archive, err := s.Zip()
	if err != nil {
		return input.FileError(path, err)
	}
	if !sheet.IsWorkbook(archive) {
		m.rows = memberRows(listArchive(m.name, archive))
		return nil
	}
	table, err := sheet.FromWorkbook(path, s, archive, columns...)
	if err != nil {
		return err
	}
	return m.useTable(path, table)
}

// bundleStart matches a BEGIN line that is not in a cell of a table.
var bundleStart = regexp.MustCompile(`(^|[\r\n])[ \t>]*-+BEGIN `)

// openFile decides whether a file is a table or a PEM bundle. That needs care: a
// table's cells may hold PEM, and a bundle's comments may look like a header.
func (m *Manifest) openFile(path string, s *input.Stream) error {
	head, _ := io.ReadAll(input.NewTextReader(bytes.NewReader(s.Head))) // reading from memory cannot fail
	table, err := sheet.New(path, s, columns...)
	bundle := !isTableName(path) && bundleStart.Match(head)
	switch {
	case err == nil && (!bundle || table.Has(titleColumn) || table.Has(templateColumn)):
		return m.useTable(path, table)
	case bundle:
		m.rows = bundleRows(m.name, s)
	case !errors.Is(err, sheet.ErrNoHeader) || isTableName(path) || input.HasPEM(head):
		return err
	default:
		return m.useNonPEM(path, s, err)
	}
	return nil
}

// useNonPEM reads a file of CSRs in DER, hex or base64. If the file is none of
// these, it returns notTable.
func (m *Manifest) useNonPEM(path string, s *input.Stream, notTable error) error {
	if _, err := input.Decode(s.Head); errors.Is(err, input.ErrUnknown) {
		return notTable
	}
	data, err := input.ReadAll(s, 0, fileLimit)
	if err != nil {
		return input.FileError(path, err)
	}
	objects, err := input.All(data, input.Request)
	m.rows = requestRows(m.name, objects)
	return input.FileError(path, err)
}

func isTableName(name string) bool {
	return slices.Contains([]string{".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods"}, strings.ToLower(filepath.Ext(name)))
}

// Close closes the manifest's file.
func (m *Manifest) Close() error {
	if m.closer == nil {
		return nil
	}
	return m.closer.Close()
}

// Rows yields the manifest's rows. An unusable row has an Err, and does not stop the
// others. A yielded error means that the rest cannot be read, and comes last.
func (m *Manifest) Rows() iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		count := 0
		for row, err := range m.rows {
			count++
			if err == nil && count > maxRows {
				err = fmt.Errorf("%s: there are more than %d rows: split the batch", m.name, maxRows)
			}
			if err != nil {
				yield(Row{}, err)
				return
			}
			if row.Number == 0 {
				row.Number = count
			}
			if !yield(row, nil) {
				return
			}
		}
	}
}

// fileLimit is the largest size of a file that is read whole.
var fileLimit = input.Request.FileLimit()

func parseRow(source string, der []byte) Row {
	request, err := csr.Parse(der)
	return Row{Source: source, Request: request, Err: err}
}

// requestRows yields a row for each CSR of a file.
func requestRows(name string, requests []input.Object) rows {
	return func(yield func(Row, error) bool) {
		for i, o := range requests {
			source := name
			if len(requests) > 1 {
				source = fmt.Sprintf("%s request %d", name, i+1)
			}
			if !yield(parseRow(source, o.DER), nil) {
				return
			}
		}
	}
}

// bundleRows yields a row for each block of a PEM file.
func bundleRows(name string, r io.Reader) rows {
	return func(yield func(Row, error) bool) {
		for block, err := range input.Blocks(r) {
			if err != nil {
				yield(Row{}, input.FileError(name, err))
				return
			}
			source := fmt.Sprintf("%s line %d", name, block.Line)
			if block.Err != nil && !yield(Row{Source: source, Err: block.Err}, nil) {
				return
			}
			for _, o := range block.Objects {
				row := Row{Source: source, skipped: o.Kind == input.PrivateKey} // openssl req -newkey writes both
				if o.Kind == input.Request {
					row = parseRow(source, o.DER)
				} else {
					row.Err = input.WrongKind(o.Kind, input.Request)
					row.otherKind = true
				}
				if !yield(row, nil) {
					return
				}
			}
		}
	}
}
