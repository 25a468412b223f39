package ca

import (
	"context"
	"errors"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A changeSet is what a group of jobs writes.
type changeSet struct {
	additions []store.Addition
	changes   []stateChange
	templates map[*templates.Template]string // used by a new certificate → actor
}

// A stateChange names its record by address: a new one has no ID yet.
type stateChange struct {
	actor  string
	record *store.Certificate
	state  store.State
}

// commit decides the jobs in order and writes them, as a rule in one
// transaction. After it, each has its outcome. See ledger.spared for spared.
func (p *PKI) commit(ctx context.Context, jobs []*job, spared idSet) {
	p.untilDecided(ctx, jobs, func(jobs []*job) { p.commitOnce(ctx, jobs, spared) })
}

// untilDecided repeats a commit until each job has its outcome. If the store has
// changed since prepare, a job may need a key that is not open yet. That key is
// opened here, between two transactions.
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
		if _, err := p.keyring.signerWithin(ctx, jobs[0].needsKeyOf); err != nil {
			failAll(jobs, err)
			return
		}
	}
}

// commitOnce is one transaction. It postpones the first job whose key is not
// open, and all jobs after it, by leaving them without an outcome.
func (p *PKI) commitOnce(ctx context.Context, jobs []*job, spared idSet) {
	if jobs = unfailed(jobs); len(jobs) == 0 {
		return
	}
	l := newLedger(spared)
	var records []*store.Certificate
	err := p.store.Update(ctx, func(tx *store.Tx) error {
		if err := p.load(tx, l, jobs); err != nil {
			return err
		}
		var set changeSet
		records = p.settle(l, &set, jobs, false)
		return set.write(tx, l)
	})
	if err != nil {
		failAll(jobs, err)
		return
	}
	report(l, jobs, records)
}

// rehearse is commit for a dry run, whose ledger lasts from group to group.
func (p *PKI) rehearse(ctx context.Context, jobs []*job, l *ledger) {
	if jobs = unfailed(jobs); len(jobs) == 0 {
		return
	}
	if err := p.store.View(ctx, func(tx *store.Tx) error { return p.load(tx, l, jobs) }); err != nil {
		failAll(jobs, err)
		return
	}
	report(l, jobs, p.settle(l, &changeSet{}, jobs, true))
}

// settle returns each job's record, or sets its error.
func (p *PKI) settle(l *ledger, set *changeSet, jobs []*job, dry bool) []*store.Certificate {
	records := make([]*store.Certificate, len(jobs))
	for i, j := range jobs {
		d, err := l.decide(&j.candidate)
		record := d.existing
		if err == nil && record == nil {
			record, err = p.newRecord(j, d.issuer, l.roster, dry)
		}
		if errors.Is(err, errKeyNotOpen) {
			j.needsKeyOf = d.issuer
			break
		}
		if err != nil {
			j.err = err
			continue
		}
		j.issued, records[i] = &Issued{Existing: d.existing != nil, Warnings: j.warnings}, record
		if d.existing == nil {
			j.issued.Certificate, j.issued.Warnings = j.signed, slices.Concat(j.warnings, j.signWarnings)
			set.add(l, j, record)
		} else if d.confirm {
			set.change(l, j.actor, record, store.Valid)
		}
		for _, old := range d.supersede {
			set.change(l, j.actor, old, store.Revoked)
			j.issued.Replaced = append(j.issued.Replaced, old.Serial)
		}
		l.spare(record)
	}
	return records
}

func (p *PKI) newRecord(j *job, issuer *authority, r *roster, dry bool) (*store.Certificate, error) {
	var err error
	if dry {
		_, err = p.approve(j, issuer, r)
	} else if j.signedBy != issuer.Name { // the store has changed since prepare
		err = p.sign(j, issuer, r, p.keyring.openedSigner)
	}
	if err != nil {
		return nil, err
	}
	record := &store.Certificate{
		CA: issuer.Name, Key: j.fingerprint, State: store.Valid, NotAfter: cert.Indefinite(),
		HasTitle: !j.profile().IsCA(), Title: j.holder.Title, Role: j.holder.Role,
	}
	if j.Pending {
		record.State = store.Pending
	}
	if !dry {
		setCertificate(record, j.signed)
	}
	setTemplate(record, j.Template)
	return record, nil
}

func (l *ledger) spare(r *store.Certificate) {
	if l.spared != nil && r.ID != 0 {
		l.spared.add(r.ID)
	}
}

// report completes the outcomes, now that the records have their IDs.
func report(l *ledger, jobs []*job, records []*store.Certificate) {
	for i, j := range jobs {
		if j.issued != nil {
			l.spare(records[i])
			record := *records[i]
			if record.State == store.Pending && l.state(records[i]) == store.Valid {
				record.State = store.Valid
			}
			j.issued.Record = view(&record, j.issued.Certificate, l.now)
		}
	}
}

func (s *changeSet) add(l *ledger, j *job, r *store.Certificate) {
	l.add(r)
	if j.Pending {
		l.requesters[r] = j.actor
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
func (s *changeSet) change(l *ledger, actor string, r *store.Certificate, state store.State) {
	l.changed[r] = state
	s.changes = append(s.changes, stateChange{actor, r, state})
}

func (s *changeSet) write(tx *store.Tx, l *ledger) error {
	if len(s.additions) == 0 && len(s.changes) == 0 {
		return nil
	}
	for t, actor := range s.templates {
		if err := keepTemplate(tx, actor, t); err != nil {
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
			changes[i].Revocation = store.Revocation{Time: l.now, Reason: cert.Superseded}
		}
	}
	return tx.ChangeStates(changes...)
}
