package wire

import (
	"io"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/hint"
)

func TestTheClientRecognisesEveryStep(t *testing.T) {
	for step, format := range hints {
		var args []any
		if strings.Contains(format, "%s") {
			args = []any{"NAME"}
		}
		err := hint.Suggest(io.EOF, step, args...)
		sent := FromRefusal(&ca.Refusal{Cause: ca.BadRequest, Err: err, Fix: hint.Of(err)})
		if want := strings.Replace(format, "%s", "NAME", 1); sent.Hint != want {
			t.Errorf("the server sends %q, want %q", sent.Hint, want)
		}
		if got := sent.Refusal().Fix; got != hint.Of(err) {
			t.Errorf("the client reads %q, want %q", got, hint.Of(err))
		}
	}
}

func TestAnotherVersionsHintIsKept(t *testing.T) {
	for _, text := range []string{"", "use --replace for 100% of them"} {
		if got := (Error{Cause: "title-taken", Message: "no", Hint: text}).Refusal().Fix; got != text {
			t.Errorf("hint = %q, want %q", got, text)
		}
	}
}
