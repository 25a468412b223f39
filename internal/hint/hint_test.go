package hint

import (
	"errors"
	"fmt"
	"io"
	"testing"
)

func TestOutermostHintWins(t *testing.T) {
	inner := fmt.Errorf("reading: %w", With(io.EOF, "inner"))
	if got := Of(inner); got != "inner" {
		t.Errorf("hint of a wrapped error = %q", got)
	}
	outer := With(inner, "try %d", 2)
	if got := Of(outer); got != "try 2" {
		t.Errorf("outermost hint = %q", got)
	}
	if !errors.Is(outer, io.EOF) || outer.Error() != "reading: EOF" {
		t.Errorf("the hint changed the error: %v", outer)
	}
	if With(nil, "x") != nil || Of(io.EOF) != "" {
		t.Error("a hint came from nowhere")
	}
}

func TestProgramsWordSteps(t *testing.T) {
	const renew Step = "renew CA %q"
	flags := Wording{renew: "run dlmsca ca renew %s"}
	err := fmt.Errorf("issuing: %w", Suggest(io.EOF, renew, "sub"))
	for _, c := range []struct{ got, want string }{
		{Of(err), `renew CA "sub"`},
		{flags.Of(err), "run dlmsca ca renew sub"},
		{Wording{}.Of(err), `renew CA "sub"`},
		{flags.Of(With(err, "wait")), "wait"},
		{Wording{"set Force": "add --force"}.Of(With(io.EOF, "set Force")), "add --force"},
		{Of(Append(err, "then wait")), `renew CA "sub"; then wait`},
		{flags.Of(Append(err, "then wait")), "run dlmsca ca renew sub; then wait"},
		{flags.Of(Append(io.EOF, "wait")), "wait"},
		{Of(Suggest(io.EOF, "to go on, %s", Step("set Force"))), "to go on, set Force"},
		{Wording{"set Force": "add --force"}.Of(Suggest(io.EOF, "to go on, %s", Step("set Force"))), "to go on, add --force"},
		{flags.Of(With(err, "%s", Of(err))), "run dlmsca ca renew sub"},
	} {
		if c.got != c.want {
			t.Errorf("hint = %q, want %q", c.got, c.want)
		}
	}
}
