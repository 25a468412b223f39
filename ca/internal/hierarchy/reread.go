package hierarchy

import (
	"bytes"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/internal/readahead"
)

// PlanRead adds to a plan what [Reader.Read] needs if the CAs are still these.
func (cas *Hierarchy) PlanRead(plan *readahead.Plan) {
	plan.CAs = true
	plan.Values = append(plan.Values, readahead.Value{Space: records.SettingsSpace, Name: records.PoliciesSetting})
	for _, a := range cas.All {
		if a.Cert == nil {
			plan.Values = append(plan.Values, readahead.Value{Space: records.RequestSpace, Name: a.Name})
		}
		if a.Key == nil {
			continue
		}
		plan.Keys = append(plan.Keys, a.Key.Fingerprint())
		if a.ParentCA != nil {
			plan.Serials = append(plan.Serials, a.Cert.Serial().Bytes())
		}
	}
}

// HasSameChain reports whether b, which another transaction has read, is the same CA
// with the same certificates from itself upwards.
func (a *Authority) HasSameChain(b *Authority) bool {
	for a != nil && b != nil {
		if a.Name != b.Name || !bytes.Equal(a.Certificate, b.Certificate) {
			return false
		}
		a = a.ParentCA
		b = b.ParentCA
	}
	return a == nil && b == nil
}
