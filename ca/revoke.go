package ca

import (
	"context"
	"fmt"
	"slices"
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
	// SameKey includes every other certificate of the same keys, such as
	// renewals, unless it is revoked or has expired.
	SameKey bool
	// DryRun returns the changes, or the refusal, and writes nothing.
	DryRun bool
}

// A Change is a certificate after [PKI.Revoke].
type Change struct {
	Record
	// Changed is false if the certificate stood like this already.
	Changed bool `json:"changed"`
	// PreviousReason is set if the certificate was revoked already, and the call
	// recorded a compromise or an earlier invalidity date.
	PreviousReason *cert.Reason `json:"previous_reason,omitempty"`
	// LeftValid are the valid or pending certificates of the same key, which
	// [RevokeOptions.SameKey] would include.
	LeftValid []cert.Serial `json:"left_valid,omitempty"`
	// Dependents counts, for a CA's certificate, the valid, pending and expired
	// certificates of that CA and of the CAs below it.
	Dependents int      `json:"dependents,omitempty"`
	Warnings   []string `json:"warnings,omitempty"`
}

// Revoke revokes, holds or releases all that the selectors name, or nothing:
// one unknown serial refuses the whole call. It needs no key. Relying parties
// learn of it from the next [PKI.SignCRL]; a revoked CA stops issuing at once.
//
// A revoked certificate keeps its date and its reason, except that a compromise
// replaces any other reason, because it blocks the key.
func (p *PKI) Revoke(ctx context.Context, selectors []Selector, opts RevokeOptions) ([]Change, error) {
	if err := opts.request().check(p.now()); err != nil {
		return nil, err
	}
	transact := p.store.Update
	if opts.DryRun {
		transact = p.store.View
	}
	var changes []Change
	err := transact(ctx, func(tx *store.Tx) error {
		records, given, err := p.targets(tx, scopeOf(ctx), selectors, opts.Reason)
		if err != nil {
			return err
		}
		learnKeys(records, given)
		changes, err = p.planRevocation(ctx, tx, records, opts)
		if err != nil || opts.DryRun {
			return err
		}
		if compromises(opts.Reason) {
			if err := blockGivenKeys(tx, actorOf(ctx), records, given); err != nil {
				return err
			}
		}
		return writeChanges(tx, actorOf(ctx), changes)
	})
	if err != nil {
		return nil, err
	}
	return changes, nil
}

// givenCertificates are those that the caller has supplied for records which lack
// their certificate, by the record's ID. Such a record comes from a CRL or an index.
type givenCertificates map[uint64]*cert.Certificate

// learnKeys sets the keys of such records, in memory, so that the other
// certificates of those keys are found.
func learnKeys(records []*store.Certificate, given givenCertificates) {
	for _, r := range records {
		if c := given[r.ID]; c != nil {
			r.Key = recordOf(r.CA, c).Key
		}
	}
}

// blockGivenKeys keeps the given certificates, so that their keys are refused.
func blockGivenKeys(tx *store.Tx, actor string, records []*store.Certificate, given givenCertificates) error {
	for _, r := range records {
		c := given[r.ID]
		if c == nil {
			continue
		}
		if err := keepLateCertificate(tx, actor, r, c.Raw()); err != nil {
			return err
		}
	}
	return nil
}

// planRevocation decides every change, and writes none.
func (p *PKI) planRevocation(ctx context.Context, tx *store.Tx, records []*store.Certificate, opts RevokeOptions) ([]Change, error) {
	scope := scopeOf(ctx)
	byKey, err := recordsByKey(tx, records)
	if err != nil {
		return nil, err
	}
	if opts.SameKey {
		records = p.addSameKey(records, byKey, scope)
	}
	var changes []Change
	for _, r := range records {
		if err := guardOf(ctx).ask(r, "", p.now()); err != nil {
			return nil, err
		}
		before := *r
		changed, err := applyReason(r, opts.request(), p.now())
		if err != nil {
			return nil, err
		}
		change := Change{Record: view(r, nil, p.now()), Changed: changed}
		if changed && before.State == store.Revoked {
			change.PreviousReason = new(before.Revocation.Reason)
		}
		changes = append(changes, change)
	}
	for i, r := range records {
		if err := p.checkSiblings(&changes[i], r, byKey[r.Key], scope, opts); err != nil {
			return nil, err
		}
	}
	return changes, p.countDependents(tx, records, changes)
}

func writeChanges(tx *store.Tx, actor string, changes []Change) error {
	var writes []store.Change
	for _, change := range changes {
		if !change.Changed {
			continue
		}
		write := store.Change{Actor: actor, ID: change.ID, State: store.Valid}
		if change.Revocation != nil {
			write.State = store.State(change.Status)
			write.Revocation = store.Revocation(*change.Revocation)
		}
		writes = append(writes, write)
	}
	if len(writes) == 0 {
		return nil
	}
	return tx.ChangeStates(writes...)
}

// check refuses an unknown reason, and an invalidity date that cannot be right.
func (o revocationRequest) check(now time.Time) error {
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
func (p *PKI) targets(tx *store.Tx, scope Scope, selectors []Selector, reason cert.Reason) (records []*store.Certificate, given givenCertificates, err error) {
	found, err := p.lookUpWithin(tx, scope, selectors...)
	if err != nil {
		return nil, nil, err
	}
	given = givenCertificates{}
	reversible := reason == cert.CertificateHold || reason == cert.RemoveFromCRL
	seen := map[uint64]bool{}
	for i, s := range selectors {
		if s.hasSerial() {
			if err := checkOne(s, found[i]); err != nil {
				return nil, nil, err
			}
		}
		if r := found[i][0]; s.Certificate != nil && len(r.DER) == 0 {
			given[r.ID] = s.Certificate
		}
		// What a title has lost for good is beside the point of a hold or
		// release, unless it is all that the title has.
		standing := false
		for _, r := range found[i] {
			standing = standing || r.State != store.Revoked
		}
		for _, r := range found[i] {
			if !seen[r.ID] && (r.State != store.Revoked || !reversible || !standing) {
				seen[r.ID] = true
				records = append(records, r)
			}
		}
	}
	return records, given, nil
}

// applyReason moves r to its new state, in memory.
func applyReason(r *store.Certificate, opts revocationRequest, now time.Time) (changed bool, err error) {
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
	case r.State == store.Revoked:
		return recordCompromise(&r.Revocation, opts), nil
	case r.State == state:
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

// recordCompromise updates a revocation with the report of a compromise. The
// revocation date stays, since CRLs have published it (RFC 5280 5.3.2).
func recordCompromise(r *store.Revocation, opts revocationRequest) (changed bool) {
	if !compromises(opts.Reason) {
		return false
	}
	if !compromises(r.Reason) {
		r.Reason = opts.Reason
		changed = true
	}
	since := opts.InvalidSince.UTC().Truncate(time.Second)
	if !since.IsZero() && (r.InvalidSince.IsZero() || since.Before(r.InvalidSince)) {
		r.InvalidSince = since
		changed = true
	}
	return changed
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

// recordsByKey returns all certificates of the records' keys. The records
// themselves are among them, not copies, so that a change in memory shows.
func recordsByKey(tx *store.Tx, records []*store.Certificate) (map[keys.Fingerprint][]*store.Certificate, error) {
	var fingerprints []keys.Fingerprint
	byID := make(map[uint64]*store.Certificate, len(records))
	for _, r := range records {
		byID[r.ID] = r
		if r.Key != (keys.Fingerprint{}) {
			fingerprints = append(fingerprints, r.Key)
		}
	}
	byKey, err := tx.ByKeys(fingerprints...)
	for _, siblings := range byKey {
		for i, sibling := range siblings {
			if r := byID[sibling.ID]; r != nil {
				siblings[i] = r
			}
		}
	}
	return byKey, err
}

// addSameKey appends the other certificates of the records' keys that work, or
// may work again after a release. A root's cannot be revoked, and is left out.
func (p *PKI) addSameKey(records []*store.Certificate, byKey map[keys.Fingerprint][]*store.Certificate, scope Scope) []*store.Certificate {
	included := make(map[uint64]bool, len(records))
	for _, r := range records {
		included[r.ID] = true
	}
	all := slices.Clone(records)
	for _, r := range records {
		for _, other := range byKey[r.Key] {
			ended := other.State == store.Revoked || statusOf(other, p.now()) == Expired
			if included[other.ID] || ended || other.Profile.IsRoot() || !scope.includes(other, p.now()) {
				continue
			}
			included[other.ID] = true
			all = append(all, other)
		}
	}
	return all
}

// checkSiblings looks at the other certificates of r's key. It warns of those
// through which a revoked key still works, and refuses to release a key that
// one of them says is compromised.
func (p *PKI) checkSiblings(change *Change, r *store.Certificate, siblings []*store.Certificate, scope Scope, opts RevokeOptions) error {
	if r.Key == (keys.Fingerprint{}) && (opts.SameKey || compromises(opts.Reason)) {
		change.warnf("the key of certificate %v is not on record, so it may not be blocked, and its other certificates cannot be found: "+
			"if you have the certificate, revoke that in place of its serial", r.Serial)
	}
	if opts.Reason == cert.Superseded { // the certificate alone is outdated
		return nil
	}
	for _, other := range siblings {
		status := statusOf(other, p.now())
		visible := scope.includes(other, p.now())
		switch {
		case opts.Reason == cert.RemoveFromCRL:
			if !change.Changed || status != Revoked || !compromises(other.Revocation.Reason) {
				continue
			}
			name := "another certificate"
			if visible {
				name = other.Serial.String()
			}
			return refuse(IsRevoked, "certificate %v has the same key as %s, which is %s", r.Serial, name, describeListing(other)).
				fix("make a new key, and a CSR for it")
		case status != Valid && status != Pending || other.Profile.IsRoot():
		case visible:
			change.LeftValid = append(change.LeftValid, other.Serial)
			change.warnf("certificate %v has the same key as %v, and is still %s: the same-key option includes it", other.Serial, r.Serial, status)
		default:
			change.warnf("a certificate outside your scope has the same key as %v, and is still %s: tell the PKI's operator", r.Serial, status)
		}
	}
	return nil
}

func (c *Change) warnf(format string, args ...any) {
	c.Warnings = append(c.Warnings, fmt.Sprintf(format, args...))
}

// countDependents sets Dependents in the changes of CAs' certificates.
func (p *PKI) countDependents(tx *store.Tx, records []*store.Certificate, changes []Change) error {
	if !slices.ContainsFunc(changes, func(c Change) bool { return c.MayBeCA() }) {
		return nil
	}
	cas, err := p.reader.readRoster(tx)
	if err != nil {
		return err
	}
	counts, err := tx.Counts()
	if err != nil {
		return err
	}
	for i, r := range records {
		for _, issuer := range cas.all {
			if dependsOn(issuer, r) {
				changes[i].Dependents += counts[issuer.Name][store.Valid] + counts[issuer.Name][store.Pending]
			}
		}
	}
	return nil
}

// dependsOn reports whether r certifies the key of a, or of a CA above it. An
// adopted index line has no key, and is recognised by its issuer and serial.
func dependsOn(a *authority, r *store.Certificate) bool {
	for ; a != nil; a = a.parent {
		if a.key != nil && a.key.Fingerprint() == r.Key {
			return true
		}
		if a.cert != nil && a.Parent == r.CA && a.cert.Serial() == r.Serial {
			return true
		}
	}
	return false
}

// MayBeCA reports whether the record is a CA's certificate, or could be one: an
// adopted index line without a system title does not say what it is.
func (r Record) MayBeCA() bool {
	if r.Certificate != nil {
		return r.Certificate.IsCA() || r.Profile.IsCA()
	}
	return r.Profile.IsCA() || r.Title == nil
}

// A revocationRequest asks to revoke, hold or release. Package ca documents its fields.
type revocationRequest struct {
	Reason       cert.Reason
	InvalidSince time.Time
}

func (o RevokeOptions) request() revocationRequest {
	return revocationRequest{Reason: o.Reason, InvalidSince: o.InvalidSince}
}
