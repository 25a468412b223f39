package ca

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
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
	// stolen, for example.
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
	// Changed is false if the certificate was already in this state.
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

// Revoke revokes, holds or releases the certificates that the selectors name. If
// any is unknown or refused, none is changed. It needs no key. Relying parties
// learn of it from the next [PKI.SignCRL]; a revoked CA stops issuing at once.
//
// A revoked certificate keeps its date and its reason, except that a compromise
// replaces any other reason, because it blocks the key.
func (p *PKI) Revoke(ctx context.Context, selectors []Selector, opts RevokeOptions) ([]Change, error) {
	if err := opts.request().Check(p.now()); err != nil {
		return nil, err
	}
	transact := p.store.Update
	if opts.DryRun {
		transact = p.store.View
	}
	var changes []Change
	err := transact(ctx, func(tx *store.Tx) error {
		rows, given, err := p.selectRecords(tx, scopeOf(ctx), selectors, opts.Reason)
		if err != nil {
			return err
		}
		setGivenKeys(rows, given)
		changes, err = p.planRevocation(ctx, tx, rows, opts)
		if err != nil || opts.DryRun {
			return err
		}
		if records.IsCompromise(opts.Reason) {
			if err := blockGivenKeys(tx, actorOf(ctx), rows, given); err != nil {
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

// setGivenKeys copies the keys of the given certificates into their records, in
// memory, so that the other certificates of those keys are found.
func setGivenKeys(rows []*store.Certificate, given givenCertificates) {
	for _, r := range rows {
		if c := given[r.ID]; c != nil {
			r.Key = records.FromCertificate(r.CA, c).Key
		}
	}
}

// blockGivenKeys saves the given certificates, so that CSRs for their keys are refused.
func blockGivenKeys(tx *store.Tx, actor string, rows []*store.Certificate, given givenCertificates) error {
	for _, r := range rows {
		c := given[r.ID]
		if c == nil {
			continue
		}
		if err := records.SaveLateCertificate(tx, actor, r, c.Raw()); err != nil {
			return err
		}
	}
	return nil
}

// planRevocation decides every change, and writes none.
func (p *PKI) planRevocation(ctx context.Context, tx *store.Tx, rows []*store.Certificate, opts RevokeOptions) ([]Change, error) {
	scope := scopeOf(ctx)
	byKey, err := recordsByKey(tx, rows)
	if err != nil {
		return nil, err
	}
	if opts.SameKey {
		rows = p.addSameKey(rows, byKey, scope)
	}
	cas, err := p.reader.Read(tx)
	if err != nil {
		return nil, err
	}
	var changes []Change
	for _, r := range rows {
		if err := guardOf(ctx).check(r, "", p.now()); err != nil {
			return nil, err
		}
		before := *r
		changed, err := rules.ApplyReason(r, opts.request(), p.now())
		if err != nil {
			return nil, err
		}
		change := Change{Record: toRecord(r, nil, p.now()), Changed: changed}
		if changed && before.State == store.Revoked {
			change.PreviousReason = new(before.Revocation.Reason)
		}
		if changed && r.HasTitle && cas.IsExternal(r.CA) {
			change.warnf("certificate %v changes only in this PKI's records: ask the owner of CA %q to change its CRL", r.Serial, r.CA)
		}
		changes = append(changes, change)
	}
	for i, r := range rows {
		if err := p.checkSiblings(&changes[i], r, byKey[r.Key], scope, opts); err != nil {
			return nil, err
		}
	}
	return changes, p.countDependents(tx, rows, changes)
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

// selectRecords returns each selected record once.
func (p *PKI) selectRecords(tx *store.Tx, scope Scope, selectors []Selector, reason cert.Reason) (rows []*store.Certificate, given givenCertificates, err error) {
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
		// A hold or release of a system title skips its revoked certificates,
		// unless it has no others.
		hasUnrevoked := false
		for _, r := range found[i] {
			hasUnrevoked = hasUnrevoked || r.State != store.Revoked
		}
		for _, r := range found[i] {
			if !seen[r.ID] && (r.State != store.Revoked || !reversible || !hasUnrevoked) {
				seen[r.ID] = true
				rows = append(rows, r)
			}
		}
	}
	return rows, given, nil
}

// recordsByKey returns all certificates of the records' keys. The records
// themselves are among them, not copies, so that a change in memory is visible
// through both.
func recordsByKey(tx *store.Tx, rows []*store.Certificate) (map[keys.Fingerprint][]*store.Certificate, error) {
	var fingerprints []keys.Fingerprint
	byID := make(map[uint64]*store.Certificate, len(rows))
	for _, r := range rows {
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

// addSameKey appends the other certificates of the records' keys that are not
// revoked or expired. A root's certificate cannot be revoked, and is left out.
func (p *PKI) addSameKey(rows []*store.Certificate, byKey map[keys.Fingerprint][]*store.Certificate, scope Scope) []*store.Certificate {
	included := make(map[uint64]bool, len(rows))
	for _, r := range rows {
		included[r.ID] = true
	}
	all := slices.Clone(rows)
	for _, r := range rows {
		for _, other := range byKey[r.Key] {
			revokedOrExpired := other.State == store.Revoked || statusOf(other, p.now()) == Expired
			if included[other.ID] || revokedOrExpired || other.Profile.IsRoot() || !scope.includes(other, p.now()) {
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
	if r.Key == (keys.Fingerprint{}) && (opts.SameKey || records.IsCompromise(opts.Reason)) {
		change.warnf("the key of certificate %v is not on record, so it may not be blocked, and its other certificates cannot be found: "+
			"if you have the certificate, revoke that in place of its serial", r.Serial)
	}
	if opts.Reason == cert.Superseded { // Only the certificate is outdated, and its key may still be used.
		return nil
	}
	for _, other := range siblings {
		status := statusOf(other, p.now())
		visible := scope.includes(other, p.now())
		switch {
		case opts.Reason == cert.RemoveFromCRL:
			if !change.Changed || status != Revoked || !records.IsCompromise(other.Revocation.Reason) {
				continue
			}
			name := "another certificate"
			if visible {
				name = other.Serial.String()
			}
			return refusal.WithFix(refusal.New(IsRevoked, "certificate %v has the same key as %s, which is %s", r.Serial, name, records.DescribeRevocation(other)),
				"create a new key, and a CSR for it")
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
func (p *PKI) countDependents(tx *store.Tx, rows []*store.Certificate, changes []Change) error {
	if !slices.ContainsFunc(changes, func(c Change) bool { return c.MayBeCA() }) {
		return nil
	}
	cas, err := p.reader.Read(tx)
	if err != nil {
		return err
	}
	counts, err := tx.Counts()
	if err != nil {
		return err
	}
	for i, r := range rows {
		for _, issuer := range cas.All {
			if dependsOn(issuer, r) {
				changes[i].Dependents += counts[issuer.Name][store.Valid] + counts[issuer.Name][store.Pending]
			}
		}
	}
	return nil
}

// dependsOn reports whether r certifies the key of a, or of a CA above it. An
// adopted index line has no key, and is recognised by its issuer and serial.
func dependsOn(a *hierarchy.Authority, r *store.Certificate) bool {
	for ; a != nil; a = a.ParentCA {
		if a.Key != nil && a.Key.Fingerprint() == r.Key {
			return true
		}
		if a.Cert != nil && a.Parent == r.CA && a.Cert.Serial() == r.Serial {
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

func (o RevokeOptions) request() rules.Revocation {
	return rules.Revocation{Reason: o.Reason, InvalidSince: o.InvalidSince}
}
