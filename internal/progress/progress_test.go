package progress

import (
	"fmt"
	"strings"
	"testing"
)

func TestOffATerminalOnlyMessagesPass(t *testing.T) {
	var out strings.Builder
	b := New(&out, "meters", 3)
	b.Add(1)
	fmt.Fprintln(b, "row 2 failed")
	b.Finish()
	if out.String() != "row 2 failed\n" {
		t.Errorf("got %q", out.String())
	}
}

func TestMessagesGetALineOfTheirOwn(t *testing.T) {
	var out strings.Builder
	b := newBar(&out, "meters", 3)
	b.Add(1)
	b.Add(1)
	fmt.Fprintln(b, "row 2 failed")
	b.Finish()
	before, after, _ := strings.Cut(out.String(), "row 2 failed\n")
	if !strings.Contains(before, "1/3") || !strings.HasSuffix(before, " \r") || !strings.Contains(after, "2/3") || !strings.HasSuffix(after, " \r") {
		t.Errorf("got %q", out.String())
	}
}
