package console

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/systitle"
)

const maxSearch = 200

// A search holds the possible meanings of the search text. A few hex digits can be
// both the start of a system title and a serial from an adopted CA.
type search struct {
	title  systitle.Prefix
	serial cert.Serial
}

var (
	labelPattern = regexp.MustCompile(`^(CN|SERIAL(NUMBER)?|(SYSTEM)?TITLE)[=:]`)
	flagPattern  = regexp.MustCompile(`^([A-Z]{3})([0-9A-F]{0,10})$`)

	errNoSearch = errors.New("that is neither a system title nor a serial number")
)

// parseSearch reads a system title, its first digits or a serial, as people type them and
// as other tools print them.
func parseSearch(text string) (s search, err error) {
	if len(text) > maxSearch {
		return s, fmt.Errorf("a search has at most %d characters", maxSearch)
	}
	text = strings.ToUpper(without(text, func(r rune) bool {
		return unicode.IsSpace(r) || unicode.In(r, unicode.Cf, unicode.Quotation_Mark)
	}))
	if text == "" {
		return s, nil
	}
	text = labelPattern.ReplaceAllString(text, "")
	if strings.HasPrefix(text, "-") { // other CAs have made negative serials
		if s.serial, err = cert.ParseSerial(text); err != nil {
			return s, errNoSearch
		}
		return s, nil
	}
	text = without(strings.TrimRight(text, "*…"), func(r rune) bool { return r == ':' || unicode.Is(unicode.Dash, r) })
	digits := strings.TrimPrefix(text, "0X")
	s.serial, _ = cert.ParseSerial(digits)
	var errTitle error
	s.title, errTitle = systitle.ParsePrefix(digits)
	// A FLAG code such as ABB is hex too. It is read as a code if it stands alone,
	// or if it begins a complete system title.
	if m := flagPattern.FindStringSubmatch(text); m != nil && (errTitle != nil || len(m[2])%10 == 0) {
		s.title, _ = systitle.ParsePrefix(fmt.Sprintf("%X%s", m[1], m[2]))
	}
	if s == (search{}) {
		return s, errNoSearch
	}
	return s, nil
}

func without(s string, drop func(rune) bool) string {
	return strings.Join(strings.FieldsFunc(s, drop), "")
}

func (s search) hasTitle() bool  { return s.title != systitle.Prefix{} }
func (s search) hasSerial() bool { return s.serial != cert.Serial{} }

// describeTitle says which titles are meant, with their FLAG code if they have one.
func (s search) describeTitle() string {
	digits := s.title.String()
	text := "System titles that begin with " + digits
	if _, err := systitle.Parse(digits); err == nil {
		text = "System title " + digits
	}
	first, _ := systitle.Parse((digits + strings.Repeat("0", 16))[:16])
	if code := first.Manufacturer(); code != "" && len(digits) >= 6 {
		text += " (" + code + ")"
	}
	return text
}

// meterNumbers returns the numbers that a system title ends in, if text is its
// meter's number. Most manufacturers convert the number to hex. Some copy its
// decimal digits.
func meterNumbers(text string) (numbers []uint64) {
	number, err := systitle.ParseMeterNumber(text)
	if err != nil {
		return nil
	}
	copied, _ := strconv.ParseUint(strconv.FormatUint(number, 10), 16, 64) // at most 13 digits
	return slices.Compact([]uint64{number, copied})
}
