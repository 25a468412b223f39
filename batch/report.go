package batch

import (
	"context"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/sheet"
)

// reportColumns is the report's header. New columns go at the end only.
// The order is that of [reportLine.cells].
var reportColumns = []string{"row", "source", "title", "template", "outcome", "serial", "file", "replaced", "cause", "message", "hint"}

type reportLine struct {
	row, source, title, template, outcome, serial, file, replaced, cause, message, hint string
}

func (l reportLine) cells() []string {
	return []string{l.row, l.source, l.title, l.template, l.outcome, l.serial, l.file, l.replaced, l.cause, l.message, l.hint}
}

type report struct {
	w      *sheet.Report
	hintOf func(error) string
}

func newReport(w io.Writer, hintOf func(error) string) *report {
	if hintOf == nil {
		hintOf = hint.Of
	}
	return &report{sheet.NewReport(w, reportColumns...), hintOf}
}

func (r *report) add(result *Result) error {
	l := reportLine{row: strconv.Itoa(result.Number), source: result.Source, template: result.Template, outcome: string(result.Outcome), file: result.File}
	if issued := result.Issued; issued != nil {
		l.title = issued.Title.String()
		l.message = strings.Join(issued.Warnings, "; ")
		if issued.Certificate != nil {
			l.serial = issued.Serial.String()
		}
		for _, serial := range issued.Replaced {
			l.replaced = strings.TrimSpace(l.replaced + " " + serial.String())
		}
	} else if result.Title != nil {
		l.title = result.Title.String()
	} else if result.Request != nil {
		if title, err := result.Request.Title(); err == nil {
			l.title = title.String()
		}
	}
	if refusal, ok := errors.AsType[*ca.Refusal](result.Err); ok {
		l.cause = string(refusal.Cause)
	}
	if result.Err != nil {
		l.message = result.Err.Error()
		l.hint = r.hintOf(result.Err)
	} else if result.duplicateOf != 0 {
		l.message = "the same certificate as row " + strconv.Itoa(result.duplicateOf)
	}
	return r.w.Write(l.cells()...)
}

// finish flushes the report. If the run stopped early, it first adds a line that
// says so, so that nobody takes the report for a complete one.
func (r *report) finish(stopped error) error {
	if stopped == nil {
		return r.w.Flush()
	}
	l := reportLine{outcome: "stopped", message: stopped.Error(), hint: r.hintOf(stopped)}
	if l.hint == "" {
		l.hint = "run the batch again to finish it"
	}
	if errors.Is(stopped, context.Canceled) {
		l.message = "interrupted"
	}
	if err := r.w.Write(l.cells()...); err != nil {
		return err
	}
	return r.w.Flush()
}
