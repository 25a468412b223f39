package pskc

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/beevik/etree"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

// The limits of a file. A part is a child of the KeyContainer, with the text before it.
const (
	maxFile       = 2 << 30
	maxPart       = 256 << 10
	maxDepth      = 16
	maxElements   = 500 // in a part
	maxAttributes = 32  // of an element
	maxRootTag    = 4 << 10
)

var (
	errTruncated = hint.With(errors.New("it is truncated"), "transfer the file again")
	errNotPSKC   = errors.New("it is not a PSKC file: its first element must be a KeyContainer of RFC 6030")
)

// A sizeLimit fails once the file, or the present part, is too large. Package xml
// would read a token of any size.
type sizeLimit struct {
	r           io.Reader
	total, part int64
}

func (l *sizeLimit) Read(p []byte) (int, error) {
	switch {
	case l.total > maxFile:
		return 0, fmt.Errorf("it is larger than the limit of %s", input.Size(maxFile))
	case l.part > maxPart:
		return 0, fmt.Errorf("one of its elements is larger than the limit of %s", input.Size(maxPart))
	}
	n, err := l.r.Read(p)
	l.total += int64(n)
	l.part += int64(n)
	return n, err
}

// A scanner splits a document into its root's start tag and the root's children.
// It drops comments, which are not signed, and joins the text around them.
type scanner struct {
	limit    *sizeLimit
	xml      *xml.Decoder
	root     *etree.Element // without children
	elements int            // in the present part
}

func newScanner(r io.Reader) *scanner {
	limit := &sizeLimit{r: input.NewTextReader(r)}
	s := &scanner{limit: limit, xml: xml.NewDecoder(limit)}
	s.xml.CharsetReader = func(charset string, r io.Reader) (io.Reader, error) {
		if strings.EqualFold(charset, "utf-16") { // NewTextReader has converted it
			return r, nil
		}
		return nil, errors.New("only UTF-8 and UTF-16 are supported")
	}
	return s
}

// atLine adds the present line to an error.
func (s *scanner) atLine(err error) error {
	line, _ := s.xml.InputPos()
	return fmt.Errorf("line %d: %w", line, err)
}

// token returns the next tag or text, or io.EOF.
func (s *scanner) token() (xml.Token, error) {
	for {
		token, err := s.xml.RawToken()
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			if strings.HasPrefix(syntax.Msg, "unexpected EOF") {
				return nil, errTruncated
			}
			return nil, fmt.Errorf("line %d: it is not valid XML: %.80s", syntax.Line, syntax.Msg)
		}
		switch t := token.(type) {
		case xml.Comment:
		case xml.Directive:
			return nil, s.atLine(errors.New("it has a DTD, which a shipment must not have"))
		case xml.ProcInst:
			if t.Target != "xml" || s.root != nil {
				return nil, s.atLine(errors.New("it has a processing instruction, which a shipment must not have"))
			}
		default:
			return token, err
		}
	}
}

// skipSpace returns the next token that is not white space.
func (s *scanner) skipSpace() (xml.Token, error) {
	for {
		token, err := s.token()
		if text, ok := token.(xml.CharData); !ok || strings.TrimSpace(string(text)) != "" {
			return token, err
		}
	}
}

func (s *scanner) readRoot() error {
	token, err := s.skipSpace()
	if errors.Is(err, io.EOF) {
		return errors.New("it is empty")
	}
	if err != nil {
		return err
	}
	start, ok := token.(xml.StartElement)
	if !ok {
		return errNotPSKC
	}
	s.root, err = s.newElement(start)
	if err != nil {
		return err
	}
	if !is(s.root, nsPSKC, "KeyContainer") {
		return errNotPSKC
	}
	// Every part is canonicalised together with this tag.
	size := len(s.root.Space)
	for _, a := range s.root.Attr {
		size += len(a.Space) + len(a.Key) + len(a.Value)
	}
	if size > maxRootTag {
		return fmt.Errorf("its first tag is larger than the limit of %s", input.Size(maxRootTag))
	}
	return nil
}

func (s *scanner) newElement(start xml.StartElement) (*etree.Element, error) {
	s.elements++
	switch {
	case s.elements > maxElements:
		return nil, s.atLine(fmt.Errorf("an element holds more than %d others", maxElements))
	case len(start.Attr) > maxAttributes:
		return nil, s.atLine(fmt.Errorf("an element has more than %d attributes", maxAttributes))
	case strings.Contains(start.Name.Local, ":"):
		return nil, s.atLine(errors.New("an element's name is not valid"))
	}
	e := &etree.Element{Space: start.Name.Space, Tag: start.Name.Local}
	for i, a := range start.Attr {
		key := a.Name.Local
		if a.Name.Space != "" {
			key = a.Name.Space + ":" + key
		}
		e.CreateAttr(key, a.Value)
		if len(e.Attr) != i+1 || strings.Contains(a.Name.Local, ":") {
			return nil, s.atLine(fmt.Errorf("the attribute %.40q is repeated or not valid", key))
		}
	}
	return e, nil
}

// nextPart returns a copy of the root that holds its next child, and the text before
// that. The child is nil at the end of the root.
func (s *scanner) nextPart() (part, child *etree.Element, err error) {
	s.limit.part = 0
	s.elements = 0
	part = s.root.Copy()
	child, err = s.readChild(part, 1)
	return part, child, err
}

// readChild adds text and one whole element to parent. It returns nil at parent's end tag.
func (s *scanner) readChild(parent *etree.Element, depth int) (*etree.Element, error) {
	var text []byte
	for {
		token, err := s.token()
		if errors.Is(err, io.EOF) {
			return nil, errTruncated
		}
		if err != nil {
			return nil, err
		}
		if data, ok := token.(xml.CharData); ok {
			text = append(text, data...)
			continue
		}
		if len(text) > 0 {
			parent.CreateText(string(text))
		}
		if start, ok := token.(xml.StartElement); ok {
			return s.readElement(parent, start, depth+1)
		}
		if token != (xml.EndElement{Name: xml.Name{Space: parent.Space, Local: parent.Tag}}) {
			return nil, s.atLine(fmt.Errorf("it is not valid XML: %.40q lacks its end tag", parent.Tag))
		}
		return nil, nil
	}
}

func (s *scanner) readElement(parent *etree.Element, start xml.StartElement, depth int) (*etree.Element, error) {
	if depth > maxDepth {
		return nil, s.atLine(fmt.Errorf("its elements are nested more than %d deep", maxDepth))
	}
	e, err := s.newElement(start)
	if err != nil {
		return nil, err
	}
	parent.AddChild(e)
	if depth > 2 && is(e, nsDSig, "Signature") {
		return nil, s.atLine(errors.New("it has a second signature, or one in the wrong place"))
	}
	for {
		child, err := s.readChild(e, depth)
		if child == nil || err != nil {
			return e, err
		}
	}
}

// readEnd refuses anything but white space after the root.
func (s *scanner) readEnd() error {
	_, err := s.skipSpace()
	switch {
	case errors.Is(err, io.EOF):
		return nil
	case err == nil || errors.Is(err, errTruncated):
		return s.atLine(errors.New("something follows the end of the KeyContainer"))
	}
	return err
}
