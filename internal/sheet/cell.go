package sheet

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// A Cell is one value of a table.
type Cell struct {
	// Text has no space around it. From a file in a code page it keeps that
	// file's bytes, so it need not be UTF-8.
	Text string
	// Number says that a workbook holds the value as a number, not as text.
	Number bool
}

// textCell trims s and undoes the two ways of telling a spreadsheet that
// digits are text: '0123 and ="0123".
func textCell(s string) Cell {
	if !utf8.ValidString(s) {
		s = strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(s), "\xA0"), " \xA0") // a code page's no-break space
		if head, ok := strings.CutSuffix(s, "\xA0"); ok && utf8.ValidString(head) {
			s = head
		}
	}
	s = strings.TrimFunc(s, func(r rune) bool {
		return unicode.IsSpace(r) || r == 0x1A || r >= utf8.RuneSelf && unicode.Is(unicode.Cf, r)
	})
	if len(s) > 2 && strings.HasPrefix(s, `="`) && strings.HasSuffix(s, `"`) {
		return Cell{Text: s[2 : len(s)-1]}
	}
	if rest, ok := strings.CutPrefix(s, "'"); ok {
		s = strings.TrimSuffix(rest, "'")
	}
	return Cell{Text: s}
}

// FormatAsText is the hint for a value that a spreadsheet has changed.
const FormatAsText = "format the column as Text, then enter or import its values again"

// Hex returns the text of a cell that should hold that many hex digits, for
// the caller to parse. It refuses one that a spreadsheet has turned into a
// number, which keeps 15 digits and no leading zeros. The error does not quote
// the cell, which may be a key.
func (c Cell) Hex(digits int) (string, error) {
	switch s := c.Text; {
	case c.Number, isFormattedNumber(s):
		return "", hint.With(errors.New("a spreadsheet has turned it into a number, which rounds it"), FormatAsText)
	case len(s) < digits && isDecimal(s):
		return "", hint.With(fmt.Errorf("it has %d digits, not %d: a spreadsheet may have turned it into a number and dropped its leading zeros", len(s), digits), FormatAsText)
	case len(s) > digits && isDecimal(s) && strings.HasSuffix(s, "0"): // 41424300000001E5, written out
		return "", hint.With(fmt.Errorf("it has %d digits, not %d: a spreadsheet may have turned it into a number", len(s), digits), FormatAsText)
	}
	return c.Text, nil
}

// Rounded reports whether got is what a spreadsheet makes of want by keeping
// 15 significant digits.
func Rounded(got, want string) bool {
	const kept = 15
	if got == want || len(got) != len(want) || len(got) <= kept || !isDecimal(got) || !isDecimal(want) || strings.Trim(got[kept:], "0") != "" {
		return false
	}
	up := []byte(want[:kept]) // Excel truncates, others round to the nearest
	for i := kept - 1; i >= 0; i-- {
		up[i]++
		if up[i] <= '9' {
			break
		}
		up[i] = '0'
	}
	return got[:kept] == want[:kept] || got[:kept] == string(up)
}

func isDecimal(s string) bool { return s != "" && strings.Trim(s, "0123456789") == "" }

// isFormattedNumber matches 4.14243E+15, 4,14243E+15 and 4,142,430.00, but no hex.
func isFormattedNumber(s string) bool {
	return strings.Trim(s, "0123456789.,'Ee+ ") == "" && strings.ContainsAny(s, ".,+") && isDecimal(s[:1])
}

// codePages are those in which Windows and DOS save CSV for alphabetic scripts.
var codePages = []*charmap.Charmap{
	charmap.Windows1252, charmap.Windows1250, charmap.Windows1251, charmap.Windows1253, charmap.Windows1254,
	charmap.Windows1255, charmap.Windows1256, charmap.Windows1257, charmap.Windows1258, charmap.Windows874,
	charmap.CodePage437, charmap.CodePage850, charmap.CodePage852, charmap.CodePage866, charmap.Macintosh,
}

// Path returns the file that a cell names, with either slash and relative to
// dir. It does not guess a code page: it decodes the name in each, and exactly one
// of the results must exist. A name in UTF-8 is returned even if it does not exist.
func (c Cell) Path(dir string) (string, error) {
	if isOtherShare(c.Text, dir) {
		return "", hint.With(errors.New("the path is on another network share than the table"), "put the files beside the table, and name them relative to it")
	}
	resolve := func(name string) string {
		name = filepath.FromSlash(strings.ReplaceAll(name, `\`, "/"))
		if filepath.IsAbs(name) {
			return name
		}
		name = filepath.Join(dir, name)
		if name == "-" { // never standard input
			return "." + string(filepath.Separator) + name
		}
		return name
	}
	if !strings.ContainsFunc(c.Text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return resolve(c.Text), nil
	}
	readings := []string{c.Text}
	if !utf8.ValidString(c.Text) {
		for _, page := range codePages {
			if name, err := page.NewDecoder().String(c.Text); err == nil {
				readings = append(readings, name)
			}
		}
	}
	var found []string
	for _, name := range readings {
		for _, form := range []string{name, norm.NFC.String(name), norm.NFD.String(name)} { // macOS decomposes accents
			if _, err := os.Stat(resolve(form)); err == nil {
				found = append(found, resolve(form))
				break
			}
		}
	}
	slices.Sort(found)
	found = slices.Compact(found)
	switch {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return "", hint.With(fmt.Errorf("the name could mean %s or %s, depending on the code page", found[0], found[1]), saveAsUTF8)
	case len(readings) > 1:
		return "", hint.With(fmt.Errorf("no file is named %q in any supported code page", c.Text), saveAsUTF8)
	}
	return resolve(c.Text), nil
}

// isOtherShare matches \\HOST\SHARE\… unless dir is there too. A table may come
// from another company, and Windows logs in to any host that a path names.
func isOtherShare(path, dir string) bool {
	if runtime.GOOS == "windows" {
		path = filepath.FromSlash(path)
	}
	if !strings.HasPrefix(path, `\\`) && !strings.HasPrefix(path, `\??\`) {
		return false
	}
	dir, _ = filepath.Abs(dir)
	own := filepath.VolumeName(dir)
	return own == "" || !strings.EqualFold(own, filepath.VolumeName(path))
}

const saveAsUTF8 = `save the table as "CSV UTF-8" or XLSX`
