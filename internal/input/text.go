package input

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/dlmsca/dlmsca/internal/hint"
)

const detectSize = 512

var lineEndings = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Text decodes UTF-8, UTF-16 or UTF-32, drops a byte-order mark and ends
// every line with a line feed. It refuses a code page, which it could only
// guess.
func Text(data []byte) (string, error) {
	text := toUTF8(data)
	for i := 0; i < len(text); {
		r, size := utf8.DecodeRune(text[i:])
		if r == 0 || r == utf8.RuneError && size == 1 {
			return "", hint.With(fmt.Errorf("line %d is not UTF-8 or UTF-16 text", 1+countLines(text[:i])), "save the file as UTF-8")
		}
		i += size
	}
	return lineEndings.Replace(string(text)), nil
}

// NewTextReader streams r as UTF-8 if it is UTF-16 or UTF-32, and without its
// byte-order mark. Anything else passes unchanged.
func NewTextReader(r io.Reader) io.Reader {
	buffered := bufio.NewReaderSize(r, 64<<10)
	head, err := buffered.Peek(detectSize)
	enc, mark := detectEncoding(head)
	_, _ = buffered.Discard(mark) // those bytes are in the buffer
	r = buffered
	if err != nil { // Peek has consumed it
		r = io.MultiReader(bytes.NewReader(head[mark:]), failingReader{err})
	}
	if enc == nil {
		return r
	}
	return enc.NewDecoder().Reader(r)
}

type failingReader struct{ err error }

func (f failingReader) Read([]byte) (int, error) { return 0, f.err }

func toUTF8(data []byte) []byte {
	enc, mark := detectEncoding(data[:min(len(data), detectSize)])
	if enc != nil {
		if text, err := enc.NewDecoder().Bytes(data[mark:]); err == nil {
			return text
		}
	}
	return data[mark:]
}

// detectEncoding returns the encoding of a text that begins with head, nil for a
// superset of ASCII, and the size of its byte-order mark.
func detectEncoding(head []byte) (encoding.Encoding, int) {
	switch {
	case bytes.HasPrefix(head, []byte("\xEF\xBB\xBF")):
		return nil, 3
	case bytes.HasPrefix(head, []byte("\xFF\xFE\x00\x00")):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case bytes.HasPrefix(head, []byte("\x00\x00\xFE\xFF")):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case bytes.HasPrefix(head, []byte("\xFF\xFE")):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), 2
	case bytes.HasPrefix(head, []byte("\xFE\xFF")):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), 2
	case bytes.IndexByte(head, 0) < 0:
		return nil, 0
	}
	// Without a mark, UTF-16 shows in the zero half of its ASCII characters.
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case zeros[1] > 4*zeros[0] && zeros[1] > len(head)/32:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), 0
	case zeros[0] > 4*zeros[1] && zeros[0] > len(head)/32:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), 0
	}
	return nil, 0
}
