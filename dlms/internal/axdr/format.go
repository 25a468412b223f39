package axdr

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// lineWidth is the longest container that [Data.Lines] keeps on one line.
const lineWidth = 100

// String shows the value on one line that is safe for a terminal, in the notation
// that [ParseText] reads.
func (d Data) String() string {
	members, isContainer := d.Members()
	if isContainer {
		texts := make([]string, len(members))
		for i, member := range members {
			texts[i] = member.String()
		}
		return fmt.Sprintf("%v{%s}", d.Type, strings.Join(texts, ", "))
	}
	if d.Type == TypeNull || d.Type == TypeDontCare {
		return d.Type.String()
	}
	text := d.Type.String() + " " + d.Content()
	if printable := d.PrintableText(); printable != "" {
		return fmt.Sprintf("%s (%q)", text, printable)
	}
	if when := d.TimeText(); when != "" {
		return fmt.Sprintf("%s (%s)", text, when)
	}
	return text
}

// Lines is like String, but gives each member of a long container its own line.
func (d Data) Lines() []string { return d.appendLines(nil, "", "") }

func (d Data) appendLines(lines []string, indent, suffix string) []string {
	text := d.String()
	members, _ := d.Members()
	if len(members) == 0 || len(text) <= lineWidth {
		return append(lines, indent+text+suffix)
	}
	lines = append(lines, indent+d.Type.String()+"{")
	for _, member := range members {
		lines = member.appendLines(lines, indent+"  ", ",")
	}
	return append(lines, indent+"}"+suffix)
}

// Content shows a value that is not a container, without its type.
func (d Data) Content() string {
	switch d.Type {
	case TypeVisible:
		return strconv.QuoteToASCII(string(d.Bytes))
	case TypeUTF8:
		return strconv.Quote(string(d.Bytes))
	case TypeBool:
		return strconv.FormatBool(bigEndian(d.Bytes) != 0)
	case TypeBits:
		return cmp.Or(d.Bits(), `""`)
	}
	if n, err := d.AsUint(); err == nil {
		return strconv.FormatUint(n, 10)
	}
	if n, err := d.AsInt(); err == nil {
		return strconv.FormatInt(n, 10)
	}
	if f, err := d.AsFloat(); err == nil {
		return strconv.FormatFloat(f, 'g', -1, 8*len(d.Bytes))
	}
	return cmp.Or(fmt.Sprintf("%X", d.Bytes), `""`)
}

// Bits returns a bit-string as the digits 0 and 1.
func (d Data) Bits() string {
	r := NewReader(d.Bytes)
	count := r.Length("bit-string")
	var digits []byte
	for _, b := range r.Rest() {
		digits = fmt.Appendf(digits, "%08b", b)
	}
	return string(digits[:min(count, len(digits))])
}

// PrintableText returns an octet-string that is all printable ASCII, and "" for any
// other value.
func (d Data) PrintableText() string {
	if d.Type != TypeOctets || slices.ContainsFunc(d.Bytes, func(c byte) bool { return c < ' ' || c > '~' }) {
		return ""
	}
	return string(d.Bytes)
}
