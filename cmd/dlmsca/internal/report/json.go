package report

import (
	"bytes"
	"encoding/json"
	"io"
	"strings"
)

type jsonWriter struct {
	w            io.Writer
	failuresOnly bool
	results      jsonList
}

func (j *jsonWriter) add(_ *Report, r *Result) {
	if !j.failuresOnly || !r.Passed {
		j.results.add(r)
	}
}

func (j *jsonWriter) finish(report *Report) error { return j.results.writeInto(j.w, report) }

func (j *jsonWriter) discard() { j.results.discard() }

// A jsonList holds the items of a document's field "results".
type jsonList struct {
	spool
	depth int // how deep the field is nested, from 1
}

func (l *jsonList) add(item any) {
	indent := strings.Repeat("  ", l.depth+1)
	text, err := indentedJSON(item, indent)
	if l.err == nil {
		l.err = err
	}
	l.spool.add(",", append([]byte("\n"+indent), bytes.TrimSpace(text)...))
}

// writeInto writes a document, whose field "results" is an empty list, with the
// items in that list.
func (l *jsonList) writeInto(w io.Writer, document any) error {
	text, err := indentedJSON(document, "")
	if err != nil {
		return err
	}
	// A string cannot hold this text, since its quotes would be escaped.
	const field = `"results": [`
	end := bytes.Index(text, []byte(field)) + len(field)
	tail := text[end:]
	if l.items > 0 {
		tail = append([]byte("\n"+strings.Repeat("  ", l.depth)), tail...)
	}
	return l.writeBetween(w, text[:end], tail)
}

func indentedJSON(value any, prefix string) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent(prefix, "  ")
	err := encoder.Encode(value)
	return text.Bytes(), err
}
