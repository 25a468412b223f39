package input_test

import (
	"errors"
	"testing"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

func TestYAMLErrorNamesWhatAnEditorHides(t *testing.T) {
	for text, want := range map[string]string{
		"```yaml\na: 1": "line 1 is a Markdown fence: remove it",
		"a:\n\tb: 1":    "line 2 is indented with a tab: use spaces",
		"a:\u00A01":     "line 1 has a no-break space: use a plain one",
		"a: [":          "",
	} {
		err := input.YAMLError(errors.New("yaml: broken"), text)
		if err.Error() != "not valid YAML: broken" || hint.Of(err) != want {
			t.Errorf("%q: %v, with the hint %q", text, err, hint.Of(err))
		}
	}
}
