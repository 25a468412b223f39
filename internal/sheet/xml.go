package sheet

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
)

const (
	partLimit = 1 << 30 // bytes of XML, unpacked
	maxDepth  = 64
)

// A part is one XML file of a workbook. It limits what a small archive can
// unpack to, which encoding/xml does not.
type part struct {
	decoder *xml.Decoder
	budget  io.LimitedReader // of the token being read
	depth   int

	formula, value bool // whether the element that text last read had an <f>, and a <v>
}

func newPart(r io.Reader) *part {
	p := &part{budget: io.LimitedReader{R: r}}
	p.decoder = xml.NewDecoder(&p.budget)
	return p
}

func (p *part) token() (xml.Token, error) {
	p.budget.N = rowLimit
	token, err := p.decoder.Token()
	switch token.(type) {
	case xml.StartElement:
		p.depth++
	case xml.EndElement:
		p.depth--
	}
	switch {
	case p.budget.N <= 0:
		return nil, errRowSize
	case p.depth > maxDepth:
		return nil, fmt.Errorf("it is nested more than %d deep", maxDepth)
	}
	return token, err
}

func (p *part) walk(visit func(*part, xml.StartElement) error) error {
	for {
		token, err := p.token()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if e, ok := token.(xml.StartElement); ok {
			err = visit(p, e)
		}
		if err != nil {
			return err
		}
	}
}

// text consumes the current element, a cell or a string, and returns its
// value: what is in <v> or <t>, without a formula or a phonetic reading.
func (p *part) text() (string, error) {
	var text []byte
	wanted := false
	phonetic := false
	p.formula = false
	p.value = false
	for depth := p.depth; p.depth >= depth; {
		token, err := p.token()
		if err != nil {
			return "", err
		}
		switch t := token.(type) {
		case xml.StartElement:
			phonetic = phonetic || t.Name.Local == "rPh"
			p.formula = p.formula || t.Name.Local == "f"
			p.value = p.value || t.Name.Local == "v"
			wanted = !phonetic && (t.Name.Local == "v" || t.Name.Local == "t")
		case xml.EndElement:
			wanted = false
			phonetic = phonetic && t.Name.Local != "rPh"
		case xml.CharData:
			if wanted {
				text = append(text, t...)
			}
		}
		if len(text) > rowLimit {
			return "", errRowSize
		}
	}
	return string(text), nil
}

func attr(e xml.StartElement, name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}
