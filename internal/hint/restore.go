package hint

import "strings"

// Restore returns err with text as its hint, where text came from another program
// that words steps as w does. If text is such a step, or ends with one after a
// semicolon, the step itself is attached, so that this program can word it again.
// A format in w may have one %s and no other verb. Restore returns nil if err is nil.
func (w Wording) Restore(err error, text string) error {
	for step, format := range w {
		start, args := Step(format).findAtEnd(text)
		if start == 0 {
			return Suggest(err, step, args...)
		}
		if start > 0 && strings.HasSuffix(text[:start], "; ") {
			return Append(With(err, "%s", strings.TrimSuffix(text[:start], "; ")), step, args...)
		}
	}
	return With(err, "%s", text)
}
