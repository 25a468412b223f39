package meterreport

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/personalise"
)

// shownFailures limits the failures, and also the warnings and hints, on a terminal.
const shownFailures = 100

// A List prints each failed row of a list of meters as it happens, and collects the
// summary.
type List struct {
	Passed bool `json:"passed"`
	DryRun bool `json:"dry_run,omitempty"`
	personalise.Summary
	Failures []rowFailure `json:"failures"`

	w       io.Writer
	printed map[string]bool
}

type rowFailure struct {
	Row     int    `json:"row"`
	Meter   string `json:"meter"`
	Message string `json:"message"`
	// Pending is the certificate that the meter did not confirm.
	Pending cert.Serial `json:"pending,omitzero"`
}

// NewList returns a List that prints to w.
func NewList(w io.Writer, dryRun bool) *List {
	return &List{w: w, printed: map[string]bool{}, Failures: []rowFailure{}, DryRun: dryRun}
}

// SummaryLine returns the counts as one line of text.
func (c *List) SummaryLine() string {
	format := "%d meters: %d personalised, %d unchanged, %d failed%s%s"
	if c.DryRun {
		format = "dry run of %d meters: %d would be personalised, %d unchanged, %d would fail%s%s"
	}
	notTried := remark(c.NotTried > 0, fmt.Sprintf("%d not tried", c.NotTried))
	return fmt.Sprintf(format, c.Meters, c.Personalised, c.Unchanged, c.Failed, notTried, revokedRemark(c.Revoked, c.DryRun))
}

func (c *List) printOnce(line string) {
	if !c.printed[line] && len(c.printed) < shownFailures {
		c.printed[line] = true
		fmt.Fprintln(c.w, termsafe.Line(line))
	}
}

// Add prints the warnings and any failure of one row.
func (c *List) Add(o personalise.Outcome) {
	for _, warning := range o.Result.Warnings {
		c.printOnce("warning: " + warning)
	}
	for _, certificate := range o.Result.Certificates {
		for _, warning := range certificate.Warnings {
			c.printOnce("warning: " + warning)
		}
	}
	if o.Err == nil || errors.Is(o.Err, context.Canceled) {
		return
	}
	address := o.Meter.Config.Address
	failure := rowFailure{Row: o.Meter.Row, Meter: address, Message: o.Err.Error()}
	if o.Result.Pending != nil {
		failure.Pending = o.Result.Pending.Serial
	}
	c.Failures = append(c.Failures, failure)
	if len(c.Failures) > shownFailures {
		c.printOnce("more meters have failed: --report lists them all")
		return
	}
	fmt.Fprintln(c.w, termsafe.Line(fmt.Sprintf("row %d%s: %v", o.Meter.Row, remark(address != "", address), o.Err)))
	if fix := cli.Hint(o.Err); fix != "" {
		c.printOnce("hint: " + fix)
	}
}
