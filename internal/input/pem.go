package input

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// encoding/pem is of no use here: it silently skips a block that is damaged,
// indented, on one line or has bare CRs, and a skipped request is a lost one.

var (
	pemBegin = []byte("---BEGIN ")
	pemEnd   = []byte("---END ")
)

const maxLabel = 64

func hasPEM(text []byte) bool { return bytes.Contains(text, pemBegin) || bytes.Contains(text, pemEnd) }

func decodePEM(text []byte) (objects []Object, err error) {
	for line := 1; ; {
		before, block, found := bytes.Cut(text, pemBegin)
		if i := bytes.Index(before, pemEnd); i >= 0 {
			return nil, fmt.Errorf("line %d: a PEM block ends that has no BEGIN line", line+countLines(before[:i]))
		}
		if !found {
			break
		}
		line += countLines(before)
		block, text, found = bytes.Cut(block, pemEnd)
		if !found || bytes.Contains(block, pemBegin) {
			return nil, hint.With(fmt.Errorf("line %d: the PEM block has no END line", line), copyAgain)
		}
		more, err := decodeBlock(block)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", line, err)
		}
		for _, o := range more {
			o.Line = line
			objects = append(objects, o)
		}
		line += countLines(block)
	}
	if len(objects) == 0 {
		return nil, errUnknown
	}
	return objects, nil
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
	if strings.Contains(headers["Proc-Type"], "ENCRYPTED") { // RFC 1421: no structure to go by
		objects, err := appendObject(nil, PrivateKey, der)
		if err == nil {
			objects[0].Headers = headers
		}
		return objects, err
	}
	if bytes.HasPrefix(label, []byte("TRUSTED")) { // OpenSSL's trust settings follow the certificate
		if e, _, err := next(der, 0); err == nil {
			der = e.raw
		}
	}
	objects, err := decodeDER(der)
	if errors.Is(err, errUnknown) {
		return nil, errors.New("the PEM block is damaged, or holds no certificate, request, CRL or key")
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

// decodeBare reads hex or base64 without PEM's armour, or returns nil. DER in
// base64 begins with an M, so it is never taken for hex.
func decodeBare(text []byte) []byte {
	if raw, err := decodeHex(text); err == nil {
		return raw
	}
	if raw, ok := decodeBase64(text); ok {
		return raw
	}
	return nil
}
