package ca

import (
	"context"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// RevokeOptions says why certificates are revoked.
type RevokeOptions struct {
	// Reason [cert.CertificateHold] puts them on hold, and [cert.RemoveFromCRL]
	// releases them from it. Any other is final.
	Reason cert.Reason
	// InvalidSince, if known, is when they became invalid: when a key was
	// stolen, say.
	InvalidSince time.Time
}

// A Change is a certificate after [PKI.Revoke].
type Change struct {
	Record
	// Changed is false if the certificate stood like this already.
	Changed  bool     `json:"changed"`
	Warnings []string `json:"warnings,omitempty"`
}

// Revoke revokes, holds or releases all that the selectors name, or nothing:
// one unknown serial refuses the whole call. It needs no key. Relying parties
// learn of it from the next [PKI.SignCRL]; a revoked CA stops issuing at once.
func (p *PKI) Revoke(ctx context.Context, selectors []Selector, opts RevokeOptions) (changes []Change, err error) {
	if err := opts.check(p.now()); err != nil {
		return nil, err
	}
	err = p.store.Update(ctx, func(tx *store.Tx) error {
		records, err := p.targets(tx, selectors, opts.Reason)
		if err != nil {
			return err
		}
		var writes []store.Change
		for _, r := range records {
			if err := guardOf(ctx).ask(r, "", p.now()); err != nil {
				return err
			}
			changed, err := applyReason(r, opts, p.now())
			if err != nil {
				return err
			}
			if changed {
				writes = append(writes, store.Change{Actor: actorOf(ctx), ID: r.ID, State: r.State, Revocation: r.Revocation})
			}
			changes = append(changes, Change{Record: view(r, nil, p.now()), Changed: changed})
		}
		if len(writes) == 0 {
			return p.checkSiblings(tx, records, changes, opts.Reason)
		}
		if err := tx.ChangeStates(writes...); err != nil {
			return err
		}
		return p.checkSiblings(tx, records, changes, opts.Reason)
	})
	if err != nil {
		return nil, err
	}
	return changes, nil
}

func (o RevokeOptions) check(now time.Time) error {
	switch {
	case !o.Reason.Valid():
		return refuse(BadRequest, "RFC 5280 has no %v", o.Reason)
	case o.InvalidSince.IsZero():
		return nil
	case o.Reason == cert.RemoveFromCRL:
		return refuse(BadRequest, "a release has no invalidity date")
	case o.InvalidSince.After(now) || o.InvalidSince.Year() < 1970:
		return refuse(BadRequest, "the invalidity date %s is not between 1970 and now", o.InvalidSince.UTC().Format(time.RFC3339))
	}
	return nil
}

// targets returns each selected record once.
func (p *PKI) targets(tx *store.Tx, selectors []Selector, reason cert.Reason) (records []*store.Certificate, err error) {
	found, err := p.lookUp(tx, selectors...)
	if err != nil {
		return nil, err
	}
	reversible := reason == cert.CertificateHold || reason == cert.RemoveFromCRL
	seen := map[uint64]bool{}
	for i, s := range selectors {
		if s.Title == nil {
			if err := checkOne(s, found[i]); err != nil {
				return nil, err
			}
		}
		// What a title has lost for good is beside the point of a hold or
		// release, unless it is all that the title has.
		standing := false
		for _, r := range found[i] {
			standing = standing || r.State != store.Revoked
		}
		for _, r := range found[i] {
			if !seen[r.ID] && (r.State != store.Revoked || !reversible || !standing) {
				seen[r.ID], records = true, append(records, r)
			}
		}
	}
	return records, nil
}

// applyReason moves r to its new state, in memory.
func applyReason(r *store.Certificate, opts RevokeOptions, now time.Time) (changed bool, err error) {
	if opts.Reason == cert.RemoveFromCRL {
		return release(r)
	}
	state := store.Revoked
	if opts.Reason == cert.CertificateHold {
		state = store.OnHold
	}
	switch {
	case r.Profile.IsRoot():
		return false, refuse(BadRequest, "certificate %v is a root's, and no CRL can withdraw a trust anchor", r.Serial).
			fix("revoke its Sub-CAs, and take it out of each relying party's anchors")
	case r.State == store.Revoked || r.State == state:
		return false, nil
	case r.State == store.Pending && state == store.OnHold:
		// A release would make it valid beside the one that it was to replace.
		return false, refuse(BadRequest, "certificate %v is pending, and cannot be put on hold", r.Serial).
			fix("finish dlmsca meter personalise first, or revoke it for good")
	case r.State != store.OnHold: // a hold that becomes final keeps its date
		r.Revocation.Time = now
	}
	r.State, r.Revocation.Reason = state, opts.Reason
	if !opts.InvalidSince.IsZero() {
		r.Revocation.InvalidSince = opts.InvalidSince.UTC().Truncate(time.Second)
	}
	return true, nil
}

func release(r *store.Certificate) (changed bool, err error) {
	switch r.State {
	case store.Revoked:
		return false, refuse(IsRevoked, "certificate %v is %s, which is final: only a hold can be released", r.Serial, describeListing(r)).
			fix("make a new key, and a request for it")
	case store.OnHold:
		r.State, r.Revocation = store.Valid, store.Revocation{}
		return true, nil
	}
	return false, nil
}

// checkSiblings looks at the other certificates of each key. It points to those
// through which a withdrawn key still works, and refuses to release a key that
// one of them says is compromised.
func (p *PKI) checkSiblings(tx *store.Tx, records []*store.Certificate, changes []Change, reason cert.Reason) error {
	if reason == cert.Superseded { // the certificate alone is outdated
		return nil
	}
	var fingerprints []keys.Fingerprint
	for _, r := range records {
		if r.Key != (keys.Fingerprint{}) {
			fingerprints = append(fingerprints, r.Key)
		}
	}
	siblings, err := tx.ByKeys(fingerprints...)
	for i, r := range records {
		for _, other := range siblings[r.Key] {
			switch status := statusOf(other, p.now()); {
			case reason == cert.RemoveFromCRL && changes[i].Changed && status == Revoked && compromises(other.Revocation.Reason):
				return refuse(IsRevoked, "certificate %v has the same key as %v, which is %s", r.Serial, other.Serial, describeListing(other)).
					fix("make a new key, and a request for it")
			case reason != cert.RemoveFromCRL && (status == Valid || status == Pending) && !other.Profile.IsRoot():
				changes[i].Warnings = append(changes[i].Warnings, fmt.Sprintf("certificate %v has the same key as %v, and is still %s", other.Serial, r.Serial, status))
			}
		}
	}
	return err
}
