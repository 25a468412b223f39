package input

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

var errOddHex = errors.New("the hex has an odd number of digits")

// Bytes returns the bytes that data holds in hex, as DLMS tools print them,
// or data itself if it is not text.
func Bytes(data []byte) ([]byte, error) {
	text := toUTF8(data)
	if bytes.ContainsFunc(text, func(r rune) bool {
		return (r < ' ' || r > '~') && !isBlank(r) && !unicode.Is(unicode.Dash, r)
	}) {
		return data, nil
	}
	raw, err := decodeHex(text)
	if err == nil && len(raw) == 0 {
		err = errEmpty
	}
	return raw, err
}

// decodeHex reads "3082", "30 82", "30:82", "30-82" and "{0x30, 0x82}".
func decodeHex(text []byte) ([]byte, error) {
	var digits []byte
	for i := 0; i < len(text); {
		r, size := utf8.DecodeRune(text[i:])
		switch {
		case (r == '0' || r == '\\') && len(digits)%2 == 0 && i+1 < len(text) && text[i+1]|0x20 == 'x':
			size = 2
		case '0' <= r && r <= '9', 'a' <= r|0x20 && r|0x20 <= 'f':
			digits = append(digits, text[i])
		case isBlank(r), strings.ContainsRune(`:,;{}[]"'`, r), unicode.Is(unicode.Dash, r):
		default:
			start := bytes.LastIndexAny(text[:i], "\r\n") + 1
			return nil, fmt.Errorf("line %d, column %d: not a hex digit", 1+countLines(text[:i]), 1+utf8.RuneCount(text[start:i]))
		}
		i += size
	}
	if len(digits)%2 != 0 {
		return nil, errOddHex
	}
	return hex.AppendDecode(nil, digits)
}
