package cli_test

import (
	"context"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestAnInterruptEndsTheWaitForStandardInput(t *testing.T) {
	stdin, neverWritten := io.Pipe()
	defer neverWritten.Close()
	var stderr strings.Builder
	s := cli.NewSession(stdin, io.Discard, &stderr)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	root := s.Root("test", "")
	root.RunE = func(*cobra.Command, []string) error {
		go interrupt()
		_, err := s.ReadFile("-", 1<<10)
		return err
	}
	if status := s.Execute(ctx, root, []string{}); status != 2 || stderr.String() != "interrupted\n" {
		t.Errorf("status %d: %q", status, stderr.String())
	}
}

func TestASecretIsItsFilesOneLine(t *testing.T) {
	read := func(file string) ([]byte, error) {
		return cli.NewSession(strings.NewReader(file), io.Discard, io.Discard).ReadSecret("-")
	}
	for _, file := range []string{" pw ", " pw \n", "\uFEFF pw \r\n", " pw \n  \n\n", "\xFF\xFE \x00p\x00w\x00 \x00"} {
		if secret, err := read(file); err != nil || string(secret) != " pw " {
			t.Errorf("%q gives %q, %v", file, secret, err)
		}
	}
	for _, file := range []string{"", "\npw", "pw\nmore"} {
		_, err := read(file)
		testenv.WantError(t, err, "on one line")
	}
}

func TestParseSpan(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"12h": 12 * time.Hour, "6w": 42 * day, "1mo": 30*day + 10*time.Hour, "12mo": 365 * day, "24 Months": 730 * day, "2y": 730 * day,
	} {
		if got, err := cli.ParseSpan(text); got != want || err != nil {
			t.Errorf("%s is %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{"6m": "write 6mo for months", "2401mo": "200 years at most", "30": "such as 12h"} {
		_, err := cli.ParseSpan(text)
		testenv.WantError(t, err, want)
	}
}
