package report

import (
	"bufio"
	"fmt"
	"io"
	"strings"
)

// A Format is one way to write a [Report].
type Format string

// The formats.
const (
	Text  Format = "text"
	JSON  Format = "json"
	JUnit Format = "junit"
	SARIF Format = "sarif"
)

// Formats returns every format, in alphabetical order.
func Formats() []Format { return []Format{JSON, JUnit, SARIF, Text} }

// ParseFormat reads a format's name, in either case.
func ParseFormat(s string) (Format, error) {
	for _, f := range Formats() {
		if strings.EqualFold(s, f.String()) {
			return f, nil
		}
	}
	return "", fmt.Errorf("%.40q is not a format: use text, json, junit or sarif", s)
}

// String returns the format's name.
func (f Format) String() string { return string(f) }

// FormatOf returns the format that a file's extension suggests, or else text.
func FormatOf(path string) Format {
	path = strings.ToLower(path)
	switch {
	case strings.HasSuffix(path, ".xml"):
		return JUnit
	case strings.HasSuffix(path, ".sarif"), strings.HasSuffix(path, ".sarif.json"):
		return SARIF
	case strings.HasSuffix(path, ".json"):
		return JSON
	}
	return Text
}

// A Style holds the options of an output.
type Style struct {
	FailuresOnly bool // for text and JSON
	Colour       bool // for text
}

// A writer writes one output of a report. It keeps no results in memory.
type writer interface {
	add(*Report, *Result)
	finish(*Report) error
	discard()
}

// AddOutput has the report written to w. Call it before the first result.
func (r *Report) AddOutput(w io.Writer, format Format, style Style) {
	var output writer
	switch format {
	case JSON:
		output = &jsonWriter{w, style.FailuresOnly, jsonList{depth: 1}}
	case JUnit:
		output = &junitWriter{w: w}
	case SARIF:
		output = newSARIFWriter(w, r.rules)
	default:
		output = &textWriter{bufio.NewWriter(w), style}
	}
	r.outputs = append(r.outputs, output)
}

// Flush writes the text of the results so far.
func (r *Report) Flush() {
	for _, output := range r.outputs {
		if text, ok := output.(*textWriter); ok {
			_ = text.w.Flush() // Finish returns the error
		}
	}
}

// Finish completes the outputs.
func (r *Report) Finish() error {
	for _, output := range r.outputs {
		if err := output.finish(r); err != nil {
			return err
		}
	}
	return nil
}

// Discard removes the outputs' temporary files. Call it also after [Report.Finish].
func (r *Report) Discard() {
	for _, output := range r.outputs {
		output.discard()
	}
}
