package termsafe

import "testing"

func TestEscapes(t *testing.T) {
	for _, c := range []struct{ in, line, text string }{
		{"Счётчик 1", "Счётчик 1", "Счётчик 1"},
		{"a\x1b[2Jb", `a\x1B[2Jb`, `a\x1B[2Jb`},
		{"a\r\n\tb", `a\x0D\x0A\x09b`, "a\\x0D\n\tb"},
		{"\u202Eevil\u009B", `\u202Eevil\u009B`, `\u202Eevil\u009B`},
		{"\xff", `\xFF`, `\xFF`},
	} {
		if got := Line(c.in); got != c.line {
			t.Errorf("Line(%q) = %q, want %q", c.in, got, c.line)
		}
		if got := Text(c.in); got != c.text {
			t.Errorf("Text(%q) = %q, want %q", c.in, got, c.text)
		}
	}
}
