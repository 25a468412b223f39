package hint

import (
	"fmt"
	"strings"
)

// Text returns the library's wording of a step, for a result that holds plain
// strings, such as a warning. So that [Wording.Reword] finds the step, it must
// end the string, and its only verb may be one %s.
func (s Step) Text(args ...any) string { return fmt.Sprintf(string(s), args...) }

// Reword returns text with the step at its end worded as w does. The step is the
// whole text, or follows a colon, semicolon or comma. If several steps fit, the
// longest counts. Any other text is returned as it is.
func (w Wording) Reword(text string) string {
	var best Step
	reworded := text
	for step, format := range w {
		start, args := step.findAtEnd(text)
		if start < 0 || len(step) < len(best) || len(step) == len(best) && step < best {
			continue
		}
		best = step
		reworded = text[:start] + fmt.Sprintf(format, args...)
	}
	return reworded
}

// findAtEnd returns where the step starts in text, or -1, and its arguments.
func (s Step) findAtEnd(text string) (start int, args []any) {
	before, after, hasArg := strings.Cut(string(s), "%s")
	rest, found := strings.CutSuffix(text, after)
	start = strings.LastIndex(rest, before)
	if !found || before == "" || start < 0 || !endsClause(text[:start]) {
		return -1, nil
	}
	arg := rest[start+len(before):]
	switch {
	case hasArg:
		return start, []any{arg}
	case arg != "":
		return -1, nil
	}
	return start, nil
}

func endsClause(text string) bool {
	return text == "" || strings.HasSuffix(text, ": ") || strings.HasSuffix(text, "; ") || strings.HasSuffix(text, ", ")
}
