package ca

import (
	"errors"
	"slices"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/precondition"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// load reads the CAs into state. It also reads the records of the jobs' keys and
// system titles, unless state has them already. It fails the jobs whose condition
// does not hold.
func (p *PKI) load(tx *store.Tx, state *rules.State, jobs []*job) (err error) {
	state.Now = p.now()
	state.CAs, err = p.reader.Read(tx)
	if err != nil {
		return err
	}
	fingerprints := make([]keys.Fingerprint, 0, len(jobs))
	titles := make([]systitle.Title, 0, len(jobs))
	for _, j := range jobs {
		if state.ByKey[j.Fingerprint] == nil {
			fingerprints = append(fingerprints, j.Fingerprint)
		}
		if state.ByTitle[j.Holder.Title] == nil && !j.Profile().IsCA() {
			titles = append(titles, j.Holder.Title)
		}
	}
	if err := addToIndex(state, state.ByKey, tx.ByKeys, fingerprints); err != nil {
		return err
	}
	if err := addToIndex(state, state.ByTitle, tx.ByTitles, titles); err != nil {
		return err
	}
	hasLate, err := loadLateCertificates(state, tx, jobs)
	if err != nil {
		return err
	}
	p.lastLoad.Store(&lastLoad{cas: state.CAs, hasLateCertificates: hasLate})
	checkConditions(tx, jobs)
	return loadRequesters(state, tx, jobs)
}

// checkConditions sets the error of each job whose condition does not hold.
func checkConditions(tx *store.Tx, jobs []*job) {
	results := map[*precondition.Condition[*store.Tx]]error{}
	for _, j := range jobs {
		if j.condition == nil {
			continue
		}
		if _, checked := results[j.condition]; !checked {
			results[j.condition] = j.condition.Check(tx)
		}
		j.err = results[j.condition]
	}
}

// addToIndex looks up records and adds them to an index. A record that is in two
// indexes is the same pointer in both.
func addToIndex[K comparable](state *rules.State, index map[K][]*store.Certificate, lookup func(...K) (map[K][]*store.Certificate, error), wanted []K) error {
	found, err := lookup(wanted...)
	for k, rows := range found {
		for i, r := range rows {
			if state.ByID[r.ID] == nil {
				state.ByID[r.ID] = r
			}
			rows[i] = state.ByID[r.ID]
		}
		index[k] = rows
	}
	return err
}

// loadRequesters notes who asked for the pending certificates that guarded jobs
// could supersede.
func loadRequesters(state *rules.State, tx *store.Tx, jobs []*job) error {
	for _, j := range jobs {
		if j.Guard == nil {
			continue
		}
		for _, r := range state.ByTitle[j.Holder.Title] {
			if r.State != store.Pending || state.Requesters[r] != "" {
				continue
			}
			history, err := tx.History(r.ID)
			if err != nil {
				return err
			}
			if len(history) > 0 {
				state.Requesters[r] = history[0].Actor
			}
		}
	}
	return nil
}

// loadLateCertificates adds the revoked late certificates of the jobs' keys to the state.
// A late certificate was supplied after its record was made from a CRL or an index
// line, so the store's index of keys does not find it.
func loadLateCertificates(state *rules.State, tx *store.Tx, jobs []*job) (storeHasAny bool, err error) {
	_, err = tx.Value(records.LateSpace, records.LateMarker)
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	for _, j := range jobs {
		late, err := records.ReadLateCertificates(tx, j.Fingerprint)
		if err != nil {
			return false, err
		}
		for _, c := range late {
			if err := addLateCertificate(state, tx, c); err != nil {
				return false, err
			}
		}
	}
	return true, nil
}

func addLateCertificate(state *rules.State, tx *store.Tx, c *cert.Certificate) error {
	issuer := state.CAs.IssuerOf(c)
	if issuer == nil {
		return nil
	}
	stored, err := issuer.RecordsOf(tx, c)
	if err != nil || len(stored) == 0 || !stored[0].State.Listed() {
		return err
	}
	r := records.FromCertificate(issuer.Name, c)
	r.ID = stored[0].ID
	r.State = stored[0].State
	r.Revocation = stored[0].Revocation
	if !slices.ContainsFunc(state.ByKey[r.Key], func(other *store.Certificate) bool { return other.ID == r.ID }) {
		state.ByKey[r.Key] = slices.Insert(state.ByKey[r.Key], 0, r)
	}
	return nil
}

// loadHolder reads the CAs, and the certificates of r's key and system title.
func (p *PKI) loadHolder(tx *store.Tx, r *store.Certificate) (state *rules.State, err error) {
	state = rules.NewState(nil)
	state.Now = p.now()
	state.CAs, err = p.reader.Read(tx)
	if err != nil {
		return nil, err
	}
	if state.ByKey, err = tx.ByKeys(r.Key); err != nil {
		return nil, err
	}
	state.ByTitle, err = tx.ByTitles(r.Title)
	return state, err
}
