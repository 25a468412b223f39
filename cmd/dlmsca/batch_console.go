package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/internal/progress"
	"github.com/dlmsca/dlmsca/internal/termsafe"
)

// How many lines of each kind a batch prints. The report has them all.
const (
	shownFailures = 100
	shownSkips    = 5
	shownWarnings = 10
	jsonFailures  = 1000
)

// A batchConsole tells the operator how a batch is going.
type batchConsole struct {
	*batchRun
	total int
	bar   *progress.Bar // nil until the first row, which comes after the passphrase prompt

	unwritten       string // the bundle's path, if no row got a certificate
	failed, skipped int
	hints, warnings map[string]bool // those already printed
	failures        []batchFailure
}

type batchFailure struct {
	Row     int      `json:"row"`
	Source  string   `json:"source"`
	Cause   ca.Cause `json:"cause,omitempty"`
	Message string   `json:"message"`
}

func newBatchConsole(ctx context.Context, b *batchRun) *batchConsole {
	c := &batchConsole{batchRun: b, hints: map[string]bool{}, warnings: map[string]bool{}, failures: []batchFailure{}}
	if progress.Shown(b.Stderr) {
		c.total = countRows(ctx, b.input)
	}
	return c
}

// countRows counts the rows for the progress bar. It returns 0 for an input that cannot be read twice.
func countRows(ctx context.Context, path string) (n int) {
	if info, err := os.Stat(path); path == "-" || err != nil || !info.IsDir() && !osfile.IsFile(info) {
		return 0
	}
	manifest, err := batch.Open(path)
	if err != nil {
		return 0
	}
	defer manifest.Close()
	for _, err := range manifest.Rows() {
		if err != nil || ctx.Err() != nil {
			break // the batch itself reports the error
		}
		n++
	}
	return n
}

func (c *batchConsole) printf(format string, args ...any) {
	fmt.Fprintln(c.bar, termsafe.Line(fmt.Sprintf(format, args...)))
}

func (c *batchConsole) add(r batch.Result) {
	if c.bar == nil {
		c.bar = progress.New(c.Stderr, "rows", c.total)
	}
	switch r.Outcome {
	case batch.Failed:
		c.fail(r)
	case batch.Skipped:
		c.skipped++
		if c.skipped <= shownSkips {
			c.printf("%s: skipped: %v", r.Source, r.Err)
			c.hint(r.Err)
		}
	default:
		for _, warning := range r.Issued.Warnings {
			if !c.warnings[warning] && len(c.warnings) < shownWarnings {
				c.warnings[warning] = true
				c.printf("warning: %s (and any later row like it): %s", r.Source, warning)
			}
		}
	}
	c.bar.Add(1)
}

func (c *batchConsole) fail(r batch.Result) {
	c.failed++
	if c.failed <= shownFailures {
		c.printf("%s: %v", r.Source, r.Err)
		c.hint(r.Err)
	} else if c.failed == shownFailures+1 {
		c.printf("more rows have failed: --report lists them all")
	}
	if c.failed <= jsonFailures {
		failure := batchFailure{Row: r.Number, Source: r.Source, Message: r.Err.Error()}
		if refusal, ok := errors.AsType[*ca.Refusal](r.Err); ok {
			failure.Cause = refusal.Cause
		}
		c.failures = append(c.failures, failure)
	}
}

func (c *batchConsole) hint(err error) {
	if fix := cli.Hint(err); fix != "" && !c.hints[fix] {
		c.hints[fix] = true
		c.printf("hint: %s", fix)
	}
}

// finish prints the summary, and returns the command's error.
func (c *batchConsole) finish(s batch.Summary, err error) error {
	if c.bar != nil {
		c.bar.Finish()
	}
	if c.unwritten != "" {
		c.Warn(c.unwritten + " was not written, since no row got a certificate; an older file of that name is unchanged")
	}
	if _, refused := errors.AsType[*ca.Refusal](err); refused {
		// A refusal would give exit status 1, which tells a script that every row
		// was processed. As a plain error, it gives 2.
		err = hint.With(errors.New(err.Error()), "%s", cli.Hint(err))
	}
	switch {
	case err != nil && s.Rows == s.Skipped:
		return err
	case err != nil:
		c.Notef("stopped after %s", describeBatch(s, c.opts.DryRun))
		return withResumeHint(err)
	case c.JSON:
		err = c.PrintJSON(struct {
			Passed bool `json:"passed"`
			batch.Summary
			DryRun   bool           `json:"dry_run"`
			Failures []batchFailure `json:"failures"`
		}{s.Failed == 0, s, c.opts.DryRun, c.failures})
	case c.opts.DryRun:
		c.Notef("dry run of %s", describeBatch(s, true))
	default:
		c.Notef("%s", describeBatch(s, false))
	}
	if err == nil && s.Failed > 0 {
		return cli.ErrRefusalReported
	}
	return err
}

// describeBatch returns, printf, "3 rows: 2 issued, 1 failed".
func describeBatch(s batch.Summary, dryRun bool) string {
	var parts []string
	add := func(n int, what string) {
		if n > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", n, what))
		}
	}
	add(s.Issued, "issued")
	add(s.WouldIssue, "would be issued")
	add(s.Existing, "already issued")
	add(s.Duplicate, "duplicate")
	add(s.Failed, "failed")
	add(s.Skipped, "skipped")
	text := fmt.Sprintf("%d rows: %s", s.Rows, strings.Join(parts, ", "))
	if s.Rows == 1 {
		text = "1 row: " + parts[0]
	}
	switch {
	case s.Replaced > 0 && dryRun:
		text += fmt.Sprintf("; %d would be revoked as superseded", s.Replaced)
	case s.Replaced > 0:
		text += fmt.Sprintf("; %d revoked as superseded", s.Replaced)
	}
	return text
}
