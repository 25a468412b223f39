package axdr

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// MaxText is the longest text that [ParseText] reads, in bytes.
const MaxText = 1 << 20

// ParseText reads a value in the notation of [Data.String]. Text in parentheses is a
// comment. The value may be a secret, so an error gives a position and quotes nothing.
func ParseText(text string) (Data, error) {
	if len(text) > MaxText {
		return Data{}, fmt.Errorf("the value has more than %d bytes of text", MaxText)
	}
	p := &textParser{text: text}
	d, err := p.value(0)
	if err == nil && p.peek() != "" {
		err = errors.New("more text follows the value")
	}
	if err != nil {
		before := text[:p.start]
		line := strings.Count(before, "\n") + 1
		column := utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:]) + 1
		return Data{}, fmt.Errorf("line %d, column %d: %w", line, column, err)
	}
	// The limits also apply to what "a-xdr" has added.
	return ParseData(d.Encode())
}

type textParser struct {
	text   string
	pos    int // of the first unread byte
	start  int // of the token that was last looked at
	values int
}

const punctuation = `{},"()`

// peek returns the next word, quoted string or punctuation mark, or "" at the end.
func (p *textParser) peek() string {
	for {
		rest := strings.TrimLeftFunc(p.text[p.pos:], unicode.IsSpace)
		p.pos = len(p.text) - len(rest)
		p.start = p.pos
		size := commentSize(rest)
		if size == 0 {
			return firstToken(rest)
		}
		p.pos += size
	}
}

func (p *textParser) next() string {
	token := p.peek()
	p.pos += len(token)
	return token
}

func firstToken(s string) string {
	if strings.HasPrefix(s, `"`) {
		if quoted, err := strconv.QuotedPrefix(s); err == nil {
			return quoted
		}
	}
	switch end := strings.IndexFunc(s, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(punctuation, r) }); end {
	case -1:
		return s
	case 0:
		return s[:1]
	default:
		return s[:end]
	}
}

// commentSize returns the length of the comment at the start of s, or 0. A comment
// may begin with a quoted string, which may contain parentheses.
func commentSize(s string) int {
	if !strings.HasPrefix(s, "(") {
		return 0
	}
	skip := 1
	if strings.HasPrefix(s, `("`) {
		skip += len(firstToken(s[1:]))
	}
	end := strings.IndexByte(s[skip:], ')')
	if end < 0 {
		return 0
	}
	return skip + end + 1
}

func isWord(token string) bool { return token != "" && !strings.Contains(punctuation, token[:1]) }

func isQuoted(token string) bool { return len(token) > 1 && token[0] == '"' }

func typeNamed(name string) (Type, bool) {
	for t, info := range types {
		if strings.EqualFold(name, info.name) {
			return t, true
		}
	}
	return 0, false
}

func (p *textParser) value(depth int) (Data, error) {
	name := p.next()
	p.values++
	t, known := typeNamed(name)
	switch {
	case depth > MaxDepth:
		return Data{}, fmt.Errorf("the value is nested more than %d deep", MaxDepth)
	case p.values > MaxValues:
		return Data{}, fmt.Errorf("the value holds more than %d values", MaxValues)
	case strings.EqualFold(name, "a-xdr"):
		return p.encoded()
	case !known:
		return Data{}, errors.New("expected a type, such as unsigned, long-unsigned, enum, octet-string or structure")
	case t == TypeNull, t == TypeDontCare:
		return Data{Type: t}, nil
	case t == TypeArray, t == TypeStructure:
		return p.container(t, depth)
	case t == TypeCompactArray:
		return Data{}, errors.New("a compact-array can only be given in hex, after a-xdr")
	}
	return p.scalar(t)
}

func (p *textParser) encoded() (Data, error) {
	b, ok := p.hex(p.next())
	if !ok {
		return Data{}, errors.New("a-xdr takes an even number of hex digits")
	}
	d, err := ParseData(b)
	if err != nil {
		return Data{}, errors.New("the hex after a-xdr is not one complete A-XDR value")
	}
	return d, nil
}

func (p *textParser) container(t Type, depth int) (Data, error) {
	d := Data{Type: t}
	if p.next() != "{" {
		return d, fmt.Errorf("expected { after %v", t)
	}
	for p.peek() != "}" {
		item, err := p.value(depth + 1)
		if err != nil {
			return d, err
		}
		d.Items = append(d.Items, item)
		if p.peek() != "}" && p.next() != "," {
			return d, errors.New("expected a comma or }")
		}
	}
	p.next()
	return d, nil
}

// hex reads first and the words that follow it, as in "01 02 03".
func (p *textParser) hex(first string) ([]byte, bool) {
	start := p.start
	words := []string{first}
	for isWord(p.peek()) {
		words = append(words, p.next())
	}
	p.start = start
	var b []byte
	for _, word := range words {
		part, err := hex.DecodeString(strings.TrimPrefix(word, "0x"))
		if err != nil || len(part) == 0 {
			return nil, false
		}
		b = append(b, part...)
	}
	return b, true
}

func (p *textParser) scalar(t Type) (Data, error) {
	token := p.next()
	if token == `"` {
		return Data{}, errors.New(`the string has no closing quote or an invalid escape; write a backslash as \\`)
	}
	if !isWord(token) && !isQuoted(token) {
		return Data{}, fmt.Errorf("expected a value after %v", t)
	}
	switch t {
	case TypeOctets:
		return p.octets(token)
	case TypeVisible, TypeUTF8:
		return parseString(t, token)
	case TypeBits:
		return parseBits(token)
	case TypeBool:
		return parseBool(token)
	case TypeFloat32, TypeFloat64:
		return parseFloat(t, token)
	case TypeBCD, TypeDateTime, TypeDate, TypeTime:
		return p.fixedOctets(t, token)
	}
	return parseInteger(t, token)
}

func (p *textParser) octets(token string) (Data, error) {
	if isQuoted(token) {
		return parseString(TypeOctets, token)
	}
	if t, err := time.Parse(time.RFC3339, token); err == nil {
		return Octets(DateTime(t)), nil
	}
	if name, ok := parseDotted(token); ok {
		return Octets(name), nil
	}
	b, ok := p.hex(token)
	if !ok {
		return Data{}, errors.New("octet-string takes an even number of hex digits, text in double quotes, an OBIS code or an RFC 3339 time")
	}
	return Octets(b), nil
}

// parseDotted reads an OBIS code of the form 0.0.1.0.0.255.
func parseDotted(token string) ([]byte, bool) {
	var name []byte
	for part := range strings.SplitSeq(token, ".") {
		n, err := strconv.ParseUint(part, 10, 8)
		if err != nil {
			return nil, false
		}
		name = append(name, byte(n))
	}
	return name, len(name) == 6
}

var timeForms = map[Type]struct {
	layout, example string
	encode          func(time.Time) []byte
}{
	TypeDateTime: {time.RFC3339, "2027-01-31T12:00:00+01:00", DateTime},
	TypeDate:     {time.DateOnly, "2027-01-31", encodeDate},
	TypeTime:     {time.TimeOnly, "12:00:00", encodeTime},
}

func (p *textParser) fixedOctets(t Type, token string) (Data, error) {
	want := fmt.Sprintf("%d hex digits", 2*types[t].size)
	if form, isTime := timeForms[t]; isTime {
		want = fmt.Sprintf("the form %s, or %s", form.example, want)
		if when, err := time.Parse(form.layout, token); err == nil {
			return Data{Type: t, Bytes: form.encode(when)}, nil
		}
	}
	b, ok := p.hex(token)
	if !ok || len(b) != types[t].size {
		return Data{}, fmt.Errorf("%v takes %s", t, want)
	}
	return Data{Type: t, Bytes: b}, nil
}

func parseString(t Type, token string) (Data, error) {
	if !isQuoted(token) {
		return Data{}, fmt.Errorf("%v takes text in double quotes", t)
	}
	if t == TypeVisible && strings.ContainsFunc(token, func(r rune) bool { return r > unicode.MaxASCII }) {
		return Data{}, errors.New("visible-string takes only ASCII; use utf8-string")
	}
	text, err := strconv.Unquote(token)
	if err != nil || !utf8.ValidString(token) {
		return Data{}, errors.New(`the string is not valid UTF-8; write other bytes as \xNN`)
	}
	return Data{Type: t, Bytes: []byte(text)}, nil
}

func parseBits(token string) (Data, error) {
	digits := strings.Trim(token, `"`)
	packed := make([]byte, (len(digits)+7)/8)
	for i, digit := range []byte(digits) {
		if digit != '0' && digit != '1' {
			return Data{}, errors.New("bit-string takes the digits 0 and 1")
		}
		packed[i/8] |= (digit - '0') << (7 - i%8)
	}
	return Data{Type: TypeBits, Bytes: append(AppendLength(nil, len(digits)), packed...)}, nil
}

func parseBool(token string) (Data, error) {
	switch strings.ToLower(token) {
	case "true":
		return Number(TypeBool, 1), nil
	case "false":
		return Number(TypeBool, 0), nil
	}
	return Data{}, errors.New("boolean takes true or false")
}

func parseFloat(t Type, token string) (Data, error) {
	f, err := strconv.ParseFloat(token, 8*types[t].size)
	if err != nil {
		return Data{}, fmt.Errorf("%v takes a number within its range, such as 1.5", t)
	}
	if t == TypeFloat32 {
		return Number(t, uint64(math.Float32bits(float32(f)))), nil
	}
	return Number(t, math.Float64bits(f)), nil
}

// parseInteger reads decimal, or hex after 0x. A leading zero does not mean octal.
func parseInteger(t Type, token string) (Data, error) {
	bits := 8 * types[t].size
	base := 10
	if strings.HasPrefix(strings.ToLower(strings.TrimPrefix(token, "-")), "0x") {
		base = 0
	}
	if t == TypeInt8 || t == TypeInt16 || t == TypeInt32 || t == TypeInt64 {
		n, err := strconv.ParseInt(token, base, bits)
		if err != nil {
			most := int64(math.MaxInt64) >> (64 - bits)
			return Data{}, fmt.Errorf("%v takes a whole number from %d to %d", t, -most-1, most)
		}
		return Number(t, uint64(n)), nil
	}
	n, err := strconv.ParseUint(token, base, bits)
	if err != nil {
		return Data{}, fmt.Errorf("%v takes a whole number from 0 to %d", t, uint64(math.MaxUint64)>>(64-bits))
	}
	return Number(t, n), nil
}
