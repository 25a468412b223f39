// Package label checks the two texts that a user attaches to certificates and
// meters: the name of a lot, and a note.
package label

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The limits, in characters.
const (
	MaxLot  = 64
	MaxNote = 500
)

// CheckLot reports why a text cannot be a lot's name. The empty text means no lot.
func CheckLot(lot string) error {
	if err := checkLine("lot name", lot, MaxLot); err != nil {
		return err
	}
	// Two lots must not look the same in a table.
	if strings.TrimSpace(lot) != lot {
		return fmt.Errorf("the lot name %q begins or ends with a space", lot)
	}
	return nil
}

// CheckNote reports why a text cannot be a note. The empty text means no note.
func CheckNote(note string) error { return checkLine("note", note, MaxNote) }

func checkLine(what, text string, limit int) error {
	if !utf8.ValidString(text) {
		return fmt.Errorf("the %s %.40q is not valid UTF-8", what, text)
	}
	if length := utf8.RuneCountInString(text); length > limit {
		return fmt.Errorf("the %s has %d characters, and the limit is %d", what, length, limit)
	}
	if strings.ContainsFunc(text, isControl) {
		return fmt.Errorf("the %s %.40q has a line break or a control character", what, text)
	}
	return nil
}

func isControl(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control)
}
