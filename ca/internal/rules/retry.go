package rules

import (
	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/store"
)

// isRetryOf reports whether a request repeats the one that gave r, which is a
// usable certificate for the same key and holder. The request then gets r again.
// It must have the same template, and the same CA or that CA's successor.
func (state *State) isRetryOf(req *Request, issuer *hierarchy.Authority, r *store.Certificate) bool {
	if req.Previous != nil { // A renewal always gets a new certificate.
		return false
	}
	if !records.IsFromTemplate(r, req.Template) || !issuer.IsOrSucceeds(r.CA) {
		return false
	}
	return state.CAs.Find(r.CA).CheckNotExpired(state.Now) == nil
}
