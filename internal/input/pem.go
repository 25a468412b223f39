package input

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// encoding/pem is not used here: it silently skips a block that is damaged,
// indented, on one line or has bare CRs, and a skipped CSR would go unnoticed.

var (
	pemBegin = []byte("---BEGIN ")
	pemEnd   = []byte("---END ")
)

const maxLabel = 64

// HasPEM reports whether text has a BEGIN or an END line.
func HasPEM(text []byte) bool { return bytes.Contains(text, pemBegin) || bytes.Contains(text, pemEnd) }

// A Block is one PEM block of a file.
type Block struct {
	Line    int
	Objects []Object // none from a block of curve parameters
	Err     error    // why the block is unreadable
}

// A blockScanner reads the PEM blocks of a text, one at a time.
type blockScanner struct {
	lines int // the number of lines already read
	block Block
}

// scan reads text's first block into c.block, and returns how many bytes it used. It
// returns 0 if there is no block, or if the block may continue after text.
func (c *blockScanner) scan(text []byte, atEOF bool) (used int) {
	end := bytes.Index(text, pemEnd)
	scope := text
	if end >= 0 {
		scope = text[:end]
		used = end + len(pemEnd)
	}
	before, body, begun := bytes.Cut(scope, pemBegin)
	b := Block{Line: c.lines + 1 + countLines(before)}
	switch again := bytes.Index(body, pemBegin); {
	case again >= 0:
		used = len(before) + len(pemBegin) + again
		b.Err = errNoEnd
	case end < 0 && begun && atEOF:
		used = len(text)
		b.Err = errNoEnd
	case end < 0:
		return 0
	case !begun:
		b.Err = errors.New("a PEM block ends that has no BEGIN line")
	default:
		b.Objects, b.Err = decodeBlock(body)
	}
	for i := range b.Objects {
		b.Objects[i].Line = b.Line
	}
	c.block = b
	c.lines += countLines(text[:used])
	return used
}

var errNoEnd = hint.With(errors.New("the PEM block has no END line"), copyAgain)

func decodePEM(text []byte) (objects []Object, err error) {
	var c blockScanner
	for used := c.scan(text, true); used > 0; used = c.scan(text, true) {
		if c.block.Err != nil {
			return nil, fmt.Errorf("line %d: %w", c.block.Line, c.block.Err)
		}
		objects = append(objects, c.block.Objects...)
		text = text[used:]
	}
	if len(objects) == 0 {
		return nil, ErrUnknown
	}
	return objects, nil
}

// Blocks streams a PEM file of any length, whose blocks have the size of a
// certificate or CSR. It continues after a damaged block, but not after an error.
func Blocks(r io.Reader) iter.Seq2[Block, error] { return BlocksUpTo(r, Request.FileLimit()) }

// BlocksUpTo is [Blocks] with a limit on the size of a block.
func BlocksUpTo(r io.Reader, limit int64) iter.Seq2[Block, error] {
	return func(yield func(Block, error) bool) {
		var c blockScanner
		s := bufio.NewScanner(NewTextReader(r))
		s.Buffer(make([]byte, 64<<10), int(limit))
		s.Split(func(text []byte, atEOF bool) (int, []byte, error) {
			if used := c.scan(text, atEOF); used > 0 {
				return used, text[:used], nil
			}
			return 0, nil, nil
		})
		for s.Scan() {
			if !yield(c.block, nil) {
				return
			}
		}
		if err := s.Err(); errors.Is(err, bufio.ErrTooLong) {
			yield(Block{}, fmt.Errorf("line %d: no PEM block ends within %s", c.lines+1, Size(limit)))
		} else if err != nil {
			yield(Block{}, err)
		}
	}
}

// countLines counts line endings: LF, CR LF and CR.
func countLines(b []byte) int {
	n := bytes.Count(b, []byte("\n"))
	if cr := bytes.Count(b, []byte("\r")); cr > 0 {
		n += cr - bytes.Count(b, []byte("\r\n"))
	}
	return n
}

// decodeBlock reads what lies between "BEGIN " and "---END".
func decodeBlock(block []byte) ([]Object, error) {
	label, body, found := bytes.Cut(block, []byte("--"))
	if !found || len(label) > maxLabel {
		return nil, errors.New("the PEM block's BEGIN line is damaged")
	}
	if bytes.HasSuffix(label, []byte("PARAMETERS")) { // openssl ecparam -genkey writes them before the key
		return nil, nil
	}
	if bytes.HasPrefix(label, []byte("OPENSSH")) || bytes.HasPrefix(label, []byte("PGP")) {
		return nil, errors.New("this is an SSH or PGP file, not an X.509 one")
	}
	headers, body := cutHeaders(bytes.Trim(body, "-"))
	der, ok := decodeBase64(body)
	if !ok {
		return nil, hint.With(errors.New("the PEM block is damaged: it is not base64"), copyAgain)
	}
	if strings.Contains(headers["Proc-Type"], "ENCRYPTED") { // RFC 1421: the ciphertext has no structure to recognise
		objects, err := appendObject(nil, PrivateKey, der)
		if err == nil {
			objects[0].Headers = headers
		}
		return objects, err
	}
	if bytes.HasPrefix(label, []byte("TRUSTED")) { // OpenSSL's trust settings follow the certificate
		if e, _, err := readElement(der, 0); err == nil {
			der = e.raw
		}
	}
	objects, err := decodeDER(der)
	if errors.Is(err, ErrUnknown) {
		return nil, errors.New("the PEM block is damaged, or holds no certificate, CSR, CRL or key")
	}
	for i := range objects {
		objects[i].Headers = headers
	}
	return objects, err
}

// cutHeaders splits off the "Name: value" lines. Base64 has no colon.
func cutHeaders(body []byte) (headers map[string]string, rest []byte) {
	for {
		name, value, found := bytes.Cut(body, []byte(":"))
		end := bytes.IndexAny(value, "\r\n")
		name = bytes.TrimSpace(name)
		if !found || end < 0 || bytes.ContainsAny(name, "\r\n") {
			return headers, body
		}
		if headers == nil {
			headers = map[string]string{}
		}
		headers[string(name)] = string(bytes.TrimSpace(value[:end]))
		body = value[end:]
	}
}

// decodeBase64 takes either alphabet, with or without padding, and skips what
// editors, mail and JSON put between the lines.
func decodeBase64(text []byte) ([]byte, bool) {
	if der, err := base64.StdEncoding.AppendDecode(nil, text); err == nil {
		return der, true
	}
	clean := make([]byte, 0, len(text))
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		switch {
		case r == '\\' && len(text) > 1 && (text[1] == 'n' || text[1] == 'r'):
			size = 2
		case r == '\\' && len(text) > 1 && text[1] == '/', r == '>', r == '"', r == '\'', isBlank(r):
		case r == '-':
			clean = append(clean, '+')
		case r == '_':
			clean = append(clean, '/')
		default:
			clean = append(clean, text[:size]...)
		}
		text = text[size:]
	}
	der, err := base64.RawStdEncoding.AppendDecode(nil, bytes.TrimRight(clean, "="))
	return der, err == nil
}

// isBlank reports whether r shows as nothing, like a zero-width space.
func isBlank(r rune) bool {
	return unicode.IsSpace(r) || r >= utf8.RuneSelf && unicode.Is(unicode.Cf, r) || r == 0x1A
}

// decodeHexOrBase64 reads hex or base64 without BEGIN and END lines, or returns nil. DER in
// base64 begins with an M, so it is never taken for hex.
func decodeHexOrBase64(text []byte) []byte {
	if raw, err := decodeHex(text); err == nil {
		return raw
	}
	if raw, ok := decodeBase64(text); ok {
		return raw
	}
	return nil
}
