package progress

import (
	"fmt"
	"strings"
	"testing"
)

func TestWithoutATerminalOnlyMessagesAreWritten(t *testing.T) {
	var out strings.Builder
	b := New(&out, "meters", 3)
	b.Add(1)
	fmt.Fprintln(b, "row 2 failed")
	b.Finish()
	if out.String() != "row 2 failed\n" {
		t.Errorf("got %q", out.String())
	}
}

func TestNothingOfTheBarStaysOnTheScreen(t *testing.T) {
	var out strings.Builder
	b := newBar(&out, "meters", 2)
	b.Add(1)
	fmt.Fprintln(b, "failed")
	b.Add(1)
	fmt.Fprintln(b, "last")
	b.Finish()
	var screen []string
	for line := range strings.SplitSeq(out.String(), "\n") {
		var shown []rune
		for part := range strings.SplitSeq(line, "\r") {
			over := []rune(part)
			shown = append(over, shown[min(len(over), len(shown)):]...)
		}
		screen = append(screen, strings.TrimRight(string(shown), " "))
	}
	if got := strings.Join(screen, "\n"); got != "failed\nlast\n" {
		t.Errorf("the screen shows %q", got)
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
