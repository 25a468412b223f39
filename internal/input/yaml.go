package input

import (
	"errors"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// YAMLError returns a readable error for a YAML syntax error in text. Its hint names
// causes that YAML's own message omits and that are hard to see in an editor, such
// as a tab.
func YAMLError(err error, text string) error {
	err = errors.New("not valid YAML: " + termsafe.Line(strings.TrimPrefix(err.Error(), "yaml: ")))
	for i, line := range strings.Split(text, "\n") {
		switch {
		case strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
			return hint.With(err, "line %d is indented with a tab: use spaces", i+1)
		case strings.Contains(line, "\u00A0"):
			return hint.With(err, "line %d has a no-break space: use a plain one", i+1)
		case strings.HasPrefix(line, "```"):
			return hint.With(err, "line %d is a Markdown fence: remove it", i+1)
		}
	}
	return err
}
