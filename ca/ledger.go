package ca

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// A ledger holds what the store knows of a group's keys and titles, together
// with what the group has decided so far. The rules about retries, titles and
// keys are applied to it, so that they hold within a group as between groups.
type ledger struct {
	roster *roster
	now    time.Time

	byKey   map[keys.Fingerprint][]*store.Certificate // oldest first
	byTitle map[systitle.Title][]*store.Certificate
	byID    map[uint64]*store.Certificate
	changed map[*store.Certificate]store.State

	requesters map[*store.Certificate]string // of pending certificates, for guards

	// spared, if not nil, are the IDs that a stream has handed out, and that
	// the same stream therefore must not replace.
	spared idSet
}

// An idSet is a sparse set of bits: a stream's IDs are mostly consecutive.
type idSet map[uint64]uint64

func (s idSet) add(id uint64)      { s[id/64] |= 1 << (id % 64) }
func (s idSet) has(id uint64) bool { return s[id/64]&(1<<(id%64)) != 0 }

func newLedger(spared idSet) *ledger {
	return &ledger{
		byKey: map[keys.Fingerprint][]*store.Certificate{}, byTitle: map[systitle.Title][]*store.Certificate{},
		byID: map[uint64]*store.Certificate{}, changed: map[*store.Certificate]store.State{}, spared: spared,
		requesters: map[*store.Certificate]string{},
	}
}

// load reads into l the CAs, and whatever it lacks about the jobs.
func (p *PKI) load(tx *store.Tx, l *ledger, jobs []*job) (err error) {
	l.now = p.now()
	if l.roster, err = p.reader.readRoster(tx); err != nil {
		return err
	}
	fingerprints, titles := make([]keys.Fingerprint, 0, len(jobs)), make([]systitle.Title, 0, len(jobs))
	for _, j := range jobs {
		if l.byKey[j.fingerprint] == nil {
			fingerprints = append(fingerprints, j.fingerprint)
		}
		if l.byTitle[j.holder.Title] == nil && !j.profile().IsCA() {
			titles = append(titles, j.holder.Title)
		}
	}
	if err := merge(l, l.byKey, tx.ByKeys, fingerprints); err != nil {
		return err
	}
	if err := merge(l, l.byTitle, tx.ByTitles, titles); err != nil {
		return err
	}
	if err := loadLateCertificates(l, tx, jobs); err != nil {
		return err
	}
	return loadRequesters(l, tx, jobs)
}

// merge adds to an index, such that a record has one address in the ledger.
func merge[K comparable](l *ledger, index map[K][]*store.Certificate, lookup func(...K) (map[K][]*store.Certificate, error), wanted []K) error {
	found, err := lookup(wanted...)
	for k, records := range found {
		for i, r := range records {
			if l.byID[r.ID] == nil {
				l.byID[r.ID] = r
			}
			records[i] = l.byID[r.ID]
		}
		index[k] = records
	}
	return err
}

func (l *ledger) add(r *store.Certificate) {
	l.byKey[r.Key] = append(l.byKey[r.Key], r)
	if r.HasTitle {
		l.byTitle[r.Title] = append(l.byTitle[r.Title], r)
	}
}

func storedState(r *store.Certificate) store.State { return r.State }

func (l *ledger) state(r *store.Certificate) store.State {
	if state, ok := l.changed[r]; ok {
		return state
	}
	return r.State
}

// usable reports whether a relying party would accept r.
func (l *ledger) usable(r *store.Certificate) bool {
	return !l.state(r).Listed() && !l.now.After(r.NotAfter)
}

// A decision is what a job gets.
type decision struct {
	issuer    *authority
	existing  *store.Certificate // nil if the job needs a new certificate
	confirm   bool               // existing is pending, and becomes valid
	supersede []*store.Certificate
}

func (l *ledger) decide(j *candidate) (d decision, err error) {
	if d.issuer, err = j.issuer(l.roster, l.now); err != nil {
		return d, err
	}
	held := l.byKey[j.fingerprint]
	if err := l.checkKey(j, held); err != nil {
		return d, err
	}
	if err := l.checkDailyLimit(j, held); err != nil {
		return d, err
	}
	newKey := true
	for _, r := range held {
		if !l.usable(r) {
			continue
		}
		newKey = newKey && l.state(r) != store.Valid
		if j.previous == nil && madeFrom(r, j.Template) && d.issuer.answersFor(r.CA) && l.roster.find(r.CA).checkNotExpired(l.now) == nil {
			d.existing = r
		}
	}
	// A retry that is not pending itself has nobody who would confirm it.
	d.confirm = d.existing != nil && l.state(d.existing) == store.Pending && !j.Pending
	if !newKey || j.profile().IsCA() || d.existing != nil && !d.confirm {
		return d, nil
	}
	d.supersede, err = l.makeRoom(j)
	return d, err
}

// checkKey keeps a key to one holder and profile, and a revoked key out.
func (l *ledger) checkKey(j *candidate, held []*store.Certificate) error {
	for _, r := range held {
		if !j.mayShareKeyWith(r) {
			refusal := refuse(KeyTaken, "the key is already certified for %s, in certificate %v", describeHolder(r), r.Serial)
			if r.HasTitle && r.Title != j.holder.Title {
				return refusal.fix("two devices with one key point to a broken random generator or a cloned image: stop the line and find out")
			}
			return refusal.fix("each certificate needs a key of its own")
		}
	}
	if r := barring(held, l.state); r != nil {
		refusal := refuse(IsRevoked, "the key's certificate %v is %s", r.Serial, describeListing(r))
		if l.state(r) == store.OnHold {
			return refusal.fix("if the key is safe: dlmsca release %v", r.Serial)
		}
		return refusal.fix("make a new key, and a request for it")
	}
	return nil
}

// checkDailyLimit counts the key's certificates of the last 24 hours. A record
// that is dated further in the future came from a wrong clock, and does not count.
func (l *ledger) checkDailyLimit(j *candidate, held []*store.Certificate) error {
	if j.maxPerDay <= 0 {
		return nil
	}
	recent := 0
	for _, r := range held {
		inThisGroup := r.ID == 0
		if inThisGroup || l.now.Sub(r.Recorded).Abs() < 24*time.Hour {
			recent++
		}
	}
	if recent >= j.maxPerDay {
		return refuse(Forbidden, "the key has had %d certificates within a day", recent).fix("keep the newest, and try again tomorrow")
	}
	return nil
}

func (j *candidate) mayShareKeyWith(r *store.Certificate) bool {
	if j.profile().IsCA() {
		c, err := cert.Parse(r.DER)
		return err == nil && c.IsCA() && bytes.Equal(c.Subject().Raw(), j.subject.Raw())
	}
	// An adopted certificate that follows no profile binds its key to none.
	return r.HasTitle && holderOf(r) == j.holder && (r.Profile == j.profile() || r.Profile == "")
}

// barring returns the certificate that bars a key: its newest, if that is
// revoked or on hold, or any that was revoked because the key is compromised.
func barring(held []*store.Certificate, state func(*store.Certificate) store.State) *store.Certificate {
	for i, r := range slices.Backward(held) {
		if state(r).Listed() && (i == len(held)-1 || compromises(r.Revocation.Reason)) {
			return r
		}
	}
	return nil
}

func compromises(reason cert.Reason) bool {
	return reason == cert.KeyCompromise || reason == cert.CACompromise
}

// makeRoom returns what a new key of the job's holder revokes right away.
func (l *ledger) makeRoom(j *candidate) (supersede []*store.Certificate, err error) {
	for _, r := range l.rivals(j.holder, j.profile(), j.fingerprint) {
		switch state := l.state(r); {
		case l.spared != nil && (l.spared.has(r.ID) || r.ID == 0):
			return nil, refuse(TitleTaken, "%v got a %v certificate for another key earlier in this batch", j.holder, r.Profile).
				fix("two devices share a title, or one made a new key: keep the right CSR, and use --replace for it alone")
		case state != store.Pending && !j.Replace:
			return nil, refuse(TitleTaken, "%v already holds a %v certificate for another key (%v, %s)", j.holder, r.Profile, r.Serial, state).
				fix("if the device has a new key, use --replace for this CSR alone: it revokes the old certificate")
		case state == store.Pending || !j.Pending:
			supersede = append(supersede, r)
		}
		if j.guard == nil {
			continue
		}
		// A pending request is asked now about what its confirmation will revoke.
		if err := j.guard(r, l.requesters[r], l.now); err != nil {
			return nil, err
		}
	}
	return supersede, nil
}

// rivals returns a holder's certificates of one profile for other keys. One on
// hold counts, since it may come back.
func (l *ledger) rivals(holder profiles.Holder, profile profiles.Profile, key keys.Fingerprint) (rivals []*store.Certificate) {
	for _, r := range l.byTitle[holder.Title] {
		if holderOf(r) == holder && r.Profile == profile && r.Key != key && l.state(r) != store.Revoked && !l.now.After(r.NotAfter) {
			rivals = append(rivals, r)
		}
	}
	return rivals
}

func holderOf(r *store.Certificate) profiles.Holder {
	return profiles.Holder{Title: r.Title, Role: r.Role}
}

func describeHolder(r *store.Certificate) string {
	name := subjectOf(r)
	if r.HasTitle {
		name = holderOf(r).String()
	}
	if r.Profile == "" {
		return name
	}
	return fmt.Sprintf("%s (%v)", name, r.Profile)
}

func describeListing(r *store.Certificate) string {
	switch r.State {
	case store.OnHold:
		return "on hold"
	case store.Revoked:
		return fmt.Sprintf("revoked (%v)", r.Revocation.Reason)
	}
	return "revoked (superseded)" // by the group that is being decided
}
