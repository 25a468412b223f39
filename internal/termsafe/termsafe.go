// Package termsafe escapes untrusted text, so that it cannot control a terminal.
package termsafe

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Line returns s with control characters, direction overrides and invalid
// UTF-8 written as escapes, so that it fills exactly one line.
func Line(s string) string { return escape(s, false) }

// Text is like Line but keeps line feeds and tabs.
func Text(s string) string { return escape(s, true) }

func escape(s string, layout bool) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' }) {
		return s // Printable ASCII needs no copy.
	}
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case unicode.IsGraphic(r) && (r != utf8.RuneError || size > 1), layout && (r == '\n' || r == '\t'):
			b.WriteRune(r)
		case size == 1:
			fmt.Fprintf(&b, `\x%02X`, s[0])
		default:
			fmt.Fprintf(&b, `\u%04X`, r)
		}
		s = s[size:]
	}
	return b.String()
}
