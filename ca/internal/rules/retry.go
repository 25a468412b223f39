package rules

import (
	"fmt"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/store"
)

// isRetryOf reports whether a request repeats the one that gave r, which is a
// usable certificate for the same key and holder. The request then gets r again.
// It must have the same template and validity, and the same CA or that CA's successor.
func (state *State) isRetryOf(req *Request, issuer *hierarchy.Authority, r *store.Certificate) bool {
	if req.Previous != nil { // A renewal always gets a new certificate.
		return false
	}
	if !records.IsFromTemplate(r, req.Template) || r.RequestedValidity != req.Validity || !issuer.IsOrSucceeds(r.CA) {
		return false
	}
	return state.CAs.Find(r.CA).CheckNotExpired(state.Now) == nil
}

// RetryWarnings says what a retry asked for and did not get. Existing is nil if
// the request is no retry.
func (req *Request) RetryWarnings(existing *store.Certificate) (warnings []string) {
	if existing == nil {
		return nil
	}
	if req.Lot != "" && req.Lot != existing.Lot {
		lot := "no lot"
		if existing.Lot != "" {
			lot = fmt.Sprintf("the lot %q", existing.Lot)
		}
		warnings = append(warnings, fmt.Sprintf("the certificate was issued earlier with %s, and is not moved to the lot %q", lot, req.Lot))
	}
	if req.Note != "" && req.Note != existing.Note {
		warnings = append(warnings, "the certificate was issued earlier, and its note is not changed")
	}
	return warnings
}
