package meterreport

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/termsafe"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/systitle"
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
	// changed and unchanged are the task's words for its outcomes.
	changed, unchanged string
	readings           []reading
}

// A reading is the policy or the certificates of one meter.
type reading struct {
	Row          int             `json:"row"`
	Meter        string          `json:"meter"`
	Title        *systitle.Title `json:"title"`
	Policy       *policyReport   `json:"policy,omitempty"`
	Certificates []storedReport  `json:"certificates,omitempty"`
}

type rowFailure struct {
	Row     int    `json:"row"`
	Meter   string `json:"meter"`
	Message string `json:"message"`
	// Pending is the certificate that the meter did not confirm.
	Pending cert.Serial `json:"pending,omitzero"`
}

// NewList returns a List for a task, which prints to w.
func NewList(w io.Writer, task *personalise.Task, dryRun bool) *List {
	c := &List{w: w, printed: map[string]bool{}, Failures: []rowFailure{}, DryRun: dryRun}
	c.changed, c.unchanged = task.Outcomes()
	return c
}

// SummaryLine returns the counts as one line of text.
func (c *List) SummaryLine() string {
	var line string
	switch {
	case c.changed == "":
		line = fmt.Sprintf("%d meters: %d %s, %d failed", c.Meters, c.Unchanged, c.unchanged, c.Failed)
	case c.DryRun:
		line = fmt.Sprintf("dry run of %d meters: %d would be %s, %d unchanged, %d would fail", c.Meters, c.Personalised, c.changed, c.Unchanged, c.Failed)
	default:
		line = fmt.Sprintf("%d meters: %d %s, %d unchanged, %d failed", c.Meters, c.Personalised, c.changed, c.Unchanged, c.Failed)
	}
	return line + remark(c.NotTried > 0, fmt.Sprintf("%d not tried", c.NotTried)) + revokedRemark(c.Revoked, c.DryRun)
}

// PrintJSON prints the summary. Only that of a personalisation has all of the List's fields.
func (c *List) PrintJSON(s *cli.Session) error {
	if c.changed == personalised {
		return s.PrintJSON(c)
	}
	c.sortReadings()
	return s.PrintJSON(struct {
		Passed    bool         `json:"passed"`
		DryRun    bool         `json:"dry_run,omitempty"`
		Meters    int          `json:"meters"`
		Changed   int          `json:"changed"`
		Unchanged int          `json:"unchanged"`
		Failed    int          `json:"failed"`
		NotTried  int          `json:"not_tried"`
		Failures  []rowFailure `json:"failures"`
		Readings  []reading    `json:"readings,omitempty"`
	}{c.Passed, c.DryRun, c.Meters, c.Personalised, c.Unchanged, c.Failed, c.NotTried, c.Failures, c.readings})
}

func (c *List) sortReadings() {
	slices.SortFunc(c.readings, func(a, b reading) int { return cmp.Compare(a.Row, b.Row) })
}

// PrintReadings prints the policies or the certificates that were read, in the list's order.
func (c *List) PrintReadings(s *cli.Session) {
	if len(c.readings) == 0 {
		return
	}
	c.sortReadings()
	table := s.Table()
	defer table.Flush()
	if c.readings[0].Policy != nil {
		table.Row("TITLE", "REQUESTS", "RESPONSES")
	} else {
		table.Row("TITLE", "ENTITY", "TYPE", "SERIAL", "SUBJECT", "ISSUER")
	}
	for _, r := range c.readings {
		if r.Policy != nil {
			table.Row(r.Title.String(), r.Policy.Requests, r.Policy.Responses)
		}
		for _, stored := range r.Certificates {
			table.Row(r.Title.String(), stored.Entity, stored.Type, stored.Serial.String(), stored.Subject, stored.Issuer)
		}
	}
}

// addReading keeps what a task that only reads has read.
func (c *List) addReading(o personalise.Outcome) {
	if c.changed != "" || o.Result.Policy == nil && len(o.Result.Stored) == 0 {
		return
	}
	r := reading{Row: o.Meter.Row, Meter: o.Meter.Config.Address, Title: o.Result.Title, Policy: newPolicyReport(o.Result.Policy)}
	for _, stored := range o.Result.Stored {
		r.Certificates = append(r.Certificates, newStoredReport(stored))
	}
	c.readings = append(c.readings, r)
}

func (c *List) printOnce(line string) {
	if !c.printed[line] && len(c.printed) < shownFailures {
		c.printed[line] = true
		fmt.Fprintln(c.w, termsafe.Line(line))
	}
}

// Add prints the warnings and any failure of one row.
func (c *List) Add(o personalise.Outcome) {
	c.addReading(o)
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
