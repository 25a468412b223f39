package revokelist

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/systitle"
)

// formulaError matches what a spreadsheet saves for a failed formula, such as
// #N/A and #REF!. That is a row that has lost its value, not a comment.
var formulaError = regexp.MustCompile(`^#(N/A|N/D|NV|[\p{Lu}/0]+[!?])$`)

func isComment(line string) bool {
	return strings.HasPrefix(line, "#") && !formulaError.MatchString(line)
}

// jsonStart matches the beginning of a JSON object, or of an array of objects.
var jsonStart = regexp.MustCompile(`^[\s\[]*\{\s*"`)

// isJSONLines reports whether the first line is a record of "dlmsca list --json".
func isJSONLines(text []byte) bool {
	first, _, _ := bytes.Cut(bytes.TrimSpace(text), []byte("\n"))
	_, ok := parseRecord(string(first))
	return ok
}

func parseRecord(line string) (record ca.Record, ok bool) {
	if !strings.HasPrefix(line, "{") {
		return record, false
	}
	err := json.Unmarshal([]byte(line), &record)
	return record, err == nil && record.Serial != (cert.Serial{})
}

func (r Reader) readLines(data []byte) ([]Entry, error) {
	text, err := input.Text(data)
	if err != nil {
		return nil, err
	}
	var entries []Entry
	for i, line := range strings.Split(text, "\n") {
		line = strings.Trim(strings.TrimSpace(line), `"',;`)
		if line == "" || isComment(line) {
			continue
		}
		place := fmt.Sprintf("line %d", i+1)
		selector, err := r.parseLine(line)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", place, err)
		}
		entries = append(entries, Entry{Selector: selector, Place: place})
	}
	return entries, nil
}

// parseLine takes sixteen hex digits for a system title, other hex for a serial,
// JSON for a line of "dlmsca list --json", and anything else for a file.
func (r Reader) parseLine(line string) (ca.Selector, error) {
	if title, err := systitle.Parse(line); err == nil {
		return ca.Selector{Title: &title, Unlabelled: true}, nil
	}
	if serial, err := cert.ParseSerial(line); err == nil {
		return ca.Selector{Serial: serial}, nil
	}
	if record, ok := parseRecord(line); ok {
		if record.Profile.IsCA() {
			return ca.Selector{}, listedCAError(record.Subject)
		}
		selector := ca.Selector{Serial: record.Serial, CA: record.CA}
		if record.Adopted { // its serial may be short, and recur in another PKI
			selector.Title = record.Title
		}
		return selector, nil
	}
	path, ok := r.existingFile(line)
	if ok {
		return r.selectFile(path)
	}
	err := fmt.Errorf("%.60q is not a serial, a system title or a certificate's file", line)
	if input.HasPEM([]byte(line)) { // it may be a key, which no message quotes
		err = errors.New("there is a PEM block among the records")
	}
	return ca.Selector{}, hint.With(err, `a list has one serial, system title or file on each line, a column "serial" or "title", or the lines of dlmsca list --json`)
}

// existingFile returns the path of the file that text names, if there is one.
func (r Reader) existingFile(text string) (path string, ok bool) {
	path, err := sheet.Cell{Text: text}.Path(r.dir())
	if err != nil {
		return "", false
	}
	info, err := os.Stat(path)
	return path, err == nil && info.Mode().IsRegular()
}

func (r Reader) selectFile(path string) (ca.Selector, error) {
	c, err := r.ReadCertificate(path)
	if err != nil {
		return ca.Selector{}, err
	}
	if c.IsCA() {
		return ca.Selector{}, listedCAError(c.Subject().String())
	}
	return ca.Selector{Certificate: c}, nil
}
