package ca

import (
	"context"
	"errors"
	"slices"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A changeSet is what a group of jobs writes.
type changeSet struct {
	additions []store.Addition
	changes   []stateChange
	templates map[*templates.Template]string // the custom templates of new certificates, each with its actor
}

// A stateChange confirms or revokes a certificate. It holds the record and not its
// ID, because a new record has no ID until it is written.
type stateChange struct {
	actor  string
	record *store.Certificate
	state  store.State
}

// commit decides the jobs in order and writes them, usually in one transaction.
// Afterwards each job has its outcome. For issuedInBatch, see [rules.State].
func (p *PKI) commit(ctx context.Context, jobs []*job, issuedInBatch rules.IDSet) {
	p.untilDecided(ctx, jobs, func(jobs []*job) { p.commitOnce(ctx, jobs, issuedInBatch) })
}

// untilDecided repeats a commit until each job has its outcome. If the store has
// changed since prepare, a job may need a CA key that is not open yet. That key
// is opened here, between two transactions.
func (p *PKI) untilDecided(ctx context.Context, jobs []*job, commit func([]*job)) {
	for len(jobs) > 0 {
		commit(jobs)
		var postponed []*job
		for _, j := range jobs {
			if j.issued == nil && j.err == nil {
				postponed = append(postponed, j)
			}
		}
		jobs = postponed
		if len(jobs) == 0 || jobs[0].needsKeyOf == nil {
			continue
		}
		if _, err := p.keyring.Signer(ctx, jobs[0].needsKeyOf); err != nil {
			failAll(jobs, err)
			return
		}
	}
}

// commitOnce is one transaction. It postpones the first job whose CA key is not
// open, and all jobs after it, by leaving them without an outcome.
func (p *PKI) commitOnce(ctx context.Context, jobs []*job, issuedInBatch rules.IDSet) {
	jobs = withoutFailed(jobs)
	if len(jobs) == 0 {
		return
	}
	state := rules.NewState(issuedInBatch)
	var rows []*store.Certificate
	err := p.store.Update(p.expectCommit(ctx, jobs), func(tx *store.Tx) error {
		if err := p.load(tx, state, jobs); err != nil {
			return err
		}
		var set changeSet
		rows = p.decideAll(state, &set, jobs, false)
		return set.write(tx, state)
	})
	if err != nil {
		failAll(jobs, err)
		return
	}
	completeOutcomes(state, jobs, rows)
}

// dryRun decides the jobs as commit does, but writes nothing. Its state is kept
// from group to group, in place of the store.
func (p *PKI) dryRun(ctx context.Context, jobs []*job, state *rules.State) {
	jobs = withoutFailed(jobs)
	if len(jobs) == 0 {
		return
	}
	if err := p.store.View(p.expectLoad(ctx, jobs), func(tx *store.Tx) error { return p.load(tx, state, jobs) }); err != nil {
		failAll(jobs, err)
		return
	}
	completeOutcomes(state, jobs, p.decideAll(state, &changeSet{}, jobs, true))
}

// decideAll returns each job's record, or sets its error. It stops at the first job
// that needs a CA key which is not open, and collects what to write in set.
func (p *PKI) decideAll(state *rules.State, set *changeSet, jobs []*job, dry bool) []*store.Certificate {
	rows := make([]*store.Certificate, len(jobs))
	for i, j := range jobs {
		if j.err != nil { // Its condition does not hold.
			continue
		}
		d, err := state.Decide(&j.Request)
		record := d.Existing
		if err == nil && record == nil {
			record, err = p.newRecord(j, d.Issuer, state.CAs, dry)
		}
		if errors.Is(err, signing.ErrKeyNotOpen) {
			j.needsKeyOf = d.Issuer
			break
		}
		if err != nil {
			j.err = err
			continue
		}
		j.issued = &Issued{Existing: d.Existing != nil, Warnings: slices.Concat(j.Warnings, j.RetryWarnings(d.Existing))}
		rows[i] = record
		if d.Existing == nil {
			j.issued.Certificate = j.signed
			j.issued.Warnings = slices.Concat(j.Warnings, j.signWarnings)
			set.add(state, j, record)
		} else if d.Confirm {
			set.change(state, j.actor, record, store.Valid)
		}
		for _, old := range d.Supersede {
			set.change(state, j.actor, old, store.Revoked)
			j.issued.Replaced = append(j.issued.Replaced, old.Serial)
		}
		state.NoteIssued(record)
	}
	return rows
}

// newRecord returns the record of a job's new certificate. It signs the certificate,
// unless this is a dry run or prepare has signed it with the same issuer.
func (p *PKI) newRecord(j *job, issuer *hierarchy.Authority, cas *hierarchy.Hierarchy, dry bool) (*store.Certificate, error) {
	var err error
	switch {
	case dry:
		_, err = p.approve(j, issuer, cas)
	case j.isSignedFor(issuer, cas):
		err = j.signErr
	default: // the store has changed since prepare
		err = p.sign(j, issuer, cas, p.keyring.OpenedSigner)
	}
	if err != nil {
		return nil, err
	}
	record := &store.Certificate{
		CA: issuer.Name, Key: j.Fingerprint, State: store.Valid, NotAfter: cert.Indefinite(),
		HasTitle: !j.Profile().IsCA(), Title: j.Holder.Title, Role: j.Holder.Role,
		Lot: j.Lot, Note: j.Note, RequestedValidity: j.Validity,
	}
	if j.Pending {
		record.State = store.Pending
	}
	if !dry {
		records.SetCertificate(record, j.signed)
	}
	records.SetTemplate(record, j.Template)
	return record, nil
}

// completeOutcomes puts each job's record into its outcome. It runs after the write,
// which gives new records their IDs.
func completeOutcomes(state *rules.State, jobs []*job, rows []*store.Certificate) {
	for i, j := range jobs {
		if j.issued != nil {
			state.NoteIssued(rows[i])
			record := *rows[i]
			if record.State == store.Pending && state.StateOf(rows[i]) == store.Valid {
				record.State = store.Valid
			}
			j.issued.Record = toRecord(&record, j.issued.Certificate, state.Now)
		}
	}
}

func (s *changeSet) add(state *rules.State, j *job, r *store.Certificate) {
	state.Add(r)
	if j.Pending {
		state.Requesters[r] = j.actor
	}
	s.additions = append(s.additions, store.Addition{Actor: j.actor, Certificate: r})
	if !j.Template.IsBuiltin() {
		if s.templates == nil {
			s.templates = map[*templates.Template]string{}
		}
		s.templates[j.Template] = j.actor
	}
}

// change confirms a certificate, or revokes it as superseded.
func (s *changeSet) change(state *rules.State, actor string, r *store.Certificate, status store.State) {
	state.Changed[r] = status
	s.changes = append(s.changes, stateChange{actor, r, status})
}

func (s *changeSet) write(tx *store.Tx, state *rules.State) error {
	if len(s.additions) == 0 && len(s.changes) == 0 {
		return nil
	}
	for t, actor := range s.templates {
		if err := records.SaveTemplate(tx, actor, t); err != nil {
			return err
		}
	}
	if err := tx.AddCertificates(s.additions...); err != nil {
		return err
	}
	changes := make([]store.Change, len(s.changes))
	for i, c := range s.changes {
		changes[i] = store.Change{Actor: c.actor, ID: c.record.ID, State: c.state}
		if c.state == store.Revoked {
			changes[i].Revocation = store.Revocation{Time: state.Now, Reason: cert.Superseded}
		}
	}
	return tx.ChangeStates(changes...)
}
