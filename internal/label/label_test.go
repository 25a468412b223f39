package label_test

import (
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestOrdinaryTextIsAccepted(t *testing.T) {
	for _, text := range []string{"", "PO 4711/2", "=1+1", "<b>", strings.Repeat("я", label.MaxLot)} {
		if err := label.CheckLot(text); err != nil {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestUnreadableTextIsRefused(t *testing.T) {
	for text, reason := range map[string]string{
		strings.Repeat("x", label.MaxLot+1): "limit is 64",
		"\u00a0lot":                         "begins or ends with a space",
		"a\nb":                              "line break",
		"a\x1b[2J":                          "control character",
		"a\u202eb":                          "control character",
		"\xff":                              "not valid UTF-8",
	} {
		testenv.WantError(t, label.CheckLot(text), reason)
	}
	testenv.WantError(t, label.CheckNote(strings.Repeat("x", label.MaxNote+1)), "limit is 500")
}
