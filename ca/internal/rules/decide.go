package rules

import (
	"bytes"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// A Decision says how a request is answered.
type Decision struct {
	Issuer    *hierarchy.Authority
	Existing  *store.Certificate // set if the request is a retry
	Confirm   bool               // Existing is pending, and becomes valid
	Supersede []*store.Certificate
}

// Decide chooses a request's issuer, recognises a retry, and finds the
// certificates that a new key supersedes. It does not change the state.
func (state *State) Decide(req *Request) (d Decision, err error) {
	if d.Issuer, err = req.issuer(state.CAs, state.Now); err != nil {
		return d, err
	}
	held := state.ByKey[req.Fingerprint]
	if err := state.checkKey(req, held); err != nil {
		return d, err
	}
	if err := state.checkDailyLimit(req, held); err != nil {
		return d, err
	}
	newKey := true
	for _, r := range held {
		if !state.usable(r) {
			continue
		}
		newKey = newKey && state.StateOf(r) != store.Valid
		if state.isRetryOf(req, d.Issuer, r) {
			d.Existing = r
		}
	}
	// A non-pending retry confirms the pending certificate, because no Confirm call will follow.
	d.Confirm = d.Existing != nil && state.StateOf(d.Existing) == store.Pending && !req.Pending
	if !newKey || req.Profile().IsCA() || d.Existing != nil && !d.Confirm {
		return d, nil
	}
	d.Supersede, err = state.toSupersede(req)
	return d, err
}

// checkKey refuses a key that belongs to another holder or profile, or that is
// blocked.
func (state *State) checkKey(req *Request, held []*store.Certificate) error {
	for _, r := range held {
		if !req.mayShareKeyWith(r) {
			refused := refusal.New(refusal.KeyTaken, "the key is already certified for %s, in certificate %v", records.DescribeHolder(r), r.Serial)
			if r.HasTitle && r.Title != req.Holder.Title {
				return refusal.WithFix(refused, "two devices with one key point to a broken random generator or a cloned image: stop the line and find out")
			}
			return refusal.WithFix(refused, "each certificate needs a key of its own")
		}
	}
	if r := records.BlockingRecord(held, state.StateOf); r != nil {
		refused := refusal.New(refusal.IsRevoked, "the key's certificate %v is %s", r.Serial, records.DescribeRevocation(r))
		if state.StateOf(r) == store.OnHold {
			return refusal.Suggest(refused, hint.ReleaseIfSafe, r.Serial)
		}
		return refusal.WithFix(refused, "create a new key, and a CSR for it")
	}
	return nil
}

// checkDailyLimit counts the key's certificates of the last 24 hours. A record
// that is dated further in the future came from a wrong clock, and does not count.
func (state *State) checkDailyLimit(req *Request, held []*store.Certificate) error {
	if req.MaxPerDay <= 0 {
		return nil
	}
	recent := 0
	for _, r := range held {
		inThisGroup := r.ID == 0
		if inThisGroup || state.Now.Sub(r.Recorded).Abs() < 24*time.Hour {
			recent++
		}
	}
	if recent >= req.MaxPerDay {
		return refusal.WithFix(refusal.New(refusal.Forbidden, "the key has had %d certificates within a day", recent), "keep the newest, and try again tomorrow")
	}
	return nil
}

func (req *Request) mayShareKeyWith(r *store.Certificate) bool {
	if req.Profile().IsCA() {
		c, err := cert.Parse(r.DER)
		return err == nil && c.IsCA() && bytes.Equal(c.Subject().Raw(), req.Subject.Raw())
	}
	// An adopted certificate that follows no profile binds its key to none.
	return r.HasTitle && records.HolderOf(r) == req.Holder && (r.Profile == req.Profile() || r.Profile == "")
}

// toSupersede returns the certificates that the holder's new key revokes at once.
func (state *State) toSupersede(req *Request) (supersede []*store.Certificate, err error) {
	for _, r := range state.OtherKeyCerts(req.Holder, req.Profile(), req.Fingerprint) {
		switch status := state.StateOf(r); {
		case state.IssuedInBatch != nil && (state.IssuedInBatch.has(r.ID) || r.ID == 0):
			return nil, refusal.Suggest(refusal.New(refusal.TitleTaken, "%v got a %v certificate for another key earlier in this batch", req.Holder, r.Profile),
				hint.ReplaceOneOfBatch)
		case status != store.Pending && !req.Replace:
			return nil, refusal.Suggest(refusal.New(refusal.TitleTaken, "%v already holds a %v certificate for another key (%v, %s)", req.Holder, r.Profile, r.Serial, status),
				hint.ReplaceKey)
		case status == store.Pending || !req.Pending:
			supersede = append(supersede, r)
		}
		if req.Guard == nil {
			continue
		}
		// For a pending request, the guard checks now what the confirmation will revoke.
		if err := req.Guard(r, state.Requesters[r], state.Now); err != nil {
			return nil, err
		}
	}
	return supersede, nil
}

// OtherKeyCerts returns a holder's certificates of one profile for other keys. One on
// hold counts, since it may be released. Another company's does not, since only that
// company can revoke it.
func (state *State) OtherKeyCerts(holder profiles.Holder, profile profiles.Profile, key keys.Fingerprint) (others []*store.Certificate) {
	for _, r := range state.ByTitle[holder.Title] {
		if state.CAs.IsExternal(r.CA) {
			continue
		}
		if records.HolderOf(r) == holder && r.Profile == profile && r.Key != key && state.StateOf(r) != store.Revoked && !state.Now.After(r.NotAfter) {
			others = append(others, r)
		}
	}
	return others
}
