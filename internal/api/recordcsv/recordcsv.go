// Package recordcsv writes records of certificates as CSV, for the command line
// and the console alike. The file is safe to open in a spreadsheet.
package recordcsv

import (
	"io"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/sheet"
)

// Scripts count columns, so a new one goes at the end.
var reportColumns = []string{"serial", "title", "role", "status", "profile", "template", "ca", "lot", "note", "recorded", "not_before", "not_after", "revoked_at", "reason", "revoked_ca", "subject"}

// A Writer writes a header, and a row for each record.
type Writer struct{ report *sheet.Report }

// NewWriter returns a Writer. Call [Writer.Flush] at the end.
func NewWriter(w io.Writer) Writer { return Writer{sheet.NewReport(w, reportColumns...)} }

// Write adds a record.
func (w Writer) Write(r ca.Record) error {
	var title, revokedAt, reason string
	if r.Title != nil {
		title = r.Title.String()
	}
	if r.Revocation != nil {
		revokedAt = formatTime(r.Revocation.Time)
		reason = r.Revocation.Reason.String()
	}
	return w.report.Write(r.Serial.String(), title, r.Role, string(r.Status), r.Profile.String(), r.Template, r.CA, r.Lot, r.Note,
		formatTime(r.Recorded), formatTime(r.NotBefore), formatTime(r.NotAfter), revokedAt, reason, r.RevokedCA, r.Subject)
}

// Flush writes what is buffered.
func (w Writer) Flush() error { return w.report.Flush() }

func formatTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339)
}
