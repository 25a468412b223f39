package report

import (
	"encoding/json"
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

// Write writes the report in a format.
func (r *Report) Write(w io.Writer, format Format) error {
	switch format {
	case JSON:
		return writeJSON(w, r)
	case JUnit:
		return writeJUnit(w, r)
	case SARIF:
		return writeSARIF(w, r)
	}
	return writeText(w, r)
}

func writeJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
