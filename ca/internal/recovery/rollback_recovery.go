package recovery

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// recoveryActor is the log's name for what the engine recovers by itself. The
// caller that happened to notice the rollback has revoked nothing.
const recoveryActor = "recovery"

// A rollbackRecovery is one transaction that writes lost changes back to the store.
type rollbackRecovery struct {
	*evidence
	pki  *PKI
	tx   *store.Tx
	last checkpoint

	released    map[certificateName]bool
	revocations int
	values      int
	warnings    []string
}

// A certificateName identifies a certificate in any copy of a store. IDs differ
// between copies.
type certificateName struct {
	ca     string
	serial cert.Serial
}

type valueName struct{ space, name string }

// recoverLostChanges checks again under the write lock, because another
// goroutine or process may have been faster.
func (s *CheckedStore) recoverLostChanges(ctx context.Context) error {
	var recovered *observation
	var warnings []string
	var last checkpoint
	err := s.Store.Update(ctx, func(tx *store.Tx) error {
		var changes []seenChange
		last, changes = s.memory.recall()
		e, err := s.findEvidence(tx, last)
		if err != nil || !e.showsRollback() {
			return err
		}
		r := &rollbackRecovery{evidence: e, pki: s.pki, tx: tx, last: last, released: map[certificateName]bool{}}
		if err := r.run(changes); err != nil {
			return err
		}
		warnings = r.warnings
		if !e.logDiffers {
			return nil // The checkpoint is still valid, and the next transaction continues from it.
		}
		recovered = &observation{checkpoint: checkpoint{head: tx.Head(), recoveries: last.recoveries + 1}}
		return recovered.readCRLs(tx, &s.memory)
	})
	if err != nil {
		return hint.Suggest(fmt.Errorf("the store has gone back in time, and its lost revocations could not be recovered: %w", err),
			hint.MakeStoreWritable)
	}
	if recovered != nil {
		s.memory.remember(recovered)
	}
	s.warn(warnings)
	return nil
}

func (s *CheckedStore) warn(warnings []string) {
	if len(warnings) == 0 {
		return
	}
	if s.onWarning != nil {
		for _, warning := range warnings {
			s.onWarning(warning)
		}
		return
	}
	const maxWarnings = 100
	s.memory.mu.Lock()
	defer s.memory.mu.Unlock()
	if len(s.memory.warnings) < maxWarnings {
		s.memory.warnings = append(s.memory.warnings, warnings...)
	}
}

// TakeWarnings returns the warnings that nobody has been given yet.
func (s *CheckedStore) TakeWarnings() []string {
	s.memory.mu.Lock()
	defer s.memory.mu.Unlock()
	warnings := s.memory.warnings
	s.memory.warnings = nil
	return warnings
}

func (r *rollbackRecovery) run(changes []seenChange) error {
	symptom := r.describe()
	if err := r.tx.Note(recoveryActor, symptom); err != nil {
		return err
	}
	// Records are recovered first, because a CRL would create them with only a serial.
	if r.logDiffers {
		if err := r.replay(changes); err != nil {
			return err
		}
	}
	cas, err := r.pki.Reader.Read(r.tx)
	if err != nil {
		return err
	}
	for _, a := range cas.Where((*hierarchy.Authority).HasCRLs) {
		if err := r.recoverCRLs(a); err != nil {
			return err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(r.last.files)) {
		if cas.Find(name) == nil && !slices.Contains(r.lostCAs, name) { // The next transaction warns of the CAs in lostCAs.
			r.warnings = append(r.warnings, describeLostCA(name))
		}
	}
	summary := fmt.Sprintf("%s, so certificates may be missing from it; revocations recovered: %d", symptom, r.revocations)
	if r.values > 0 {
		summary += fmt.Sprintf("; changes to accounts recovered: %d", r.values)
	}
	summary += "; " + hint.RestoreCertificates.Text()
	r.warnings = slices.Insert(r.warnings, 0, summary)
	return nil
}

func (r *rollbackRecovery) describe() string {
	var reasons []string
	if r.logDiffers {
		reasons = append(reasons, fmt.Sprintf("it has lost log entry %d", r.last.head.LogLength))
	}
	for _, name := range slices.Sorted(maps.Keys(r.ahead)) {
		reasons = append(reasons, "it is older than "+r.pki.Folder.CRLPath(name))
	}
	// A folder's name may be in another encoding, and the log takes only UTF-8.
	return strings.ToValidUTF8("the store has gone back in time: "+strings.Join(reasons, ", and "), "?")
}

// replay repeats the last remembered change of each certificate and value, if
// the store has lost it.
func (r *rollbackRecovery) replay(changes []seenChange) error {
	certificates := map[certificateName]seenChange{}
	var values []seenChange
	for _, c := range changes {
		if c.certificate != nil {
			certificates[certificateName{c.certificate.CA, c.certificate.Serial}] = c
		} else {
			values = append(values, c)
		}
	}
	inOrder := slices.SortedFunc(maps.Values(certificates), func(a, b seenChange) int { return cmp.Compare(a.certificate.ID, b.certificate.ID) })
	for page := range slices.Chunk(inOrder, store.MaxPage) {
		if err := r.replayCertificates(page); err != nil {
			return err
		}
	}
	return r.replayValues(values)
}

// replayValues withdraws and replaces accounts again. It adds none, not even
// under a withdrawn name: see [salvager.recoverValues].
func (r *rollbackRecovery) replayValues(changes []seenChange) error {
	lost := map[valueName]seenChange{}
	for _, c := range changes {
		name := valueName{c.entry.Space, c.entry.Name}
		kept, err := logContains(r.tx, c.entry.Seq, c.entry.Hash)
		if err != nil {
			return err
		}
		if kept {
			delete(lost, name)
			continue
		}
		c.deleted = c.deleted || c.entry.Action == store.ActionDelete || lost[name].deleted
		lost[name] = c
	}
	for name, c := range lost {
		stored, err := r.tx.Value(name.space, name.name)
		if err == nil && c.value != nil && bytes.Equal(stored, c.value) {
			continue // a restore has recovered it
		}
		changed, err := c.applyValue(r.tx, recoveryActor, false)
		if err != nil {
			return err
		}
		if changed {
			r.values++
		}
	}
	return nil
}

func (r *rollbackRecovery) replayCertificates(page []seenChange) error {
	known, err := r.tx.BySerials(xslices.Map(page, func(c seenChange) cert.Serial { return c.certificate.Serial })...)
	if err != nil {
		return err
	}
	var changes []store.Change
	var additions []store.Addition
	for _, c := range page {
		seen := *c.certificate // a copy, because adding it sets its ID
		stored := records.IssuedBy(known[seen.Serial], seen.CA)
		if !seen.State.Listed() {
			r.released[certificateName{seen.CA, seen.Serial}] = true
			continue
		}
		if stored == nil {
			if _, err := r.tx.CA(seen.CA); err == nil { // a lost CA gets a warning of its own
				additions = append(additions, store.Addition{Actor: recoveryActor, Certificate: &seen})
			}
			continue
		}
		if err := records.SaveLateCertificate(r.tx, recoveryActor, stored, seen.DER); err != nil {
			return err
		}
		if !records.IsStricter(seen.State, seen.Revocation.Reason, stored) {
			continue
		}
		// If the store has the entry, its state of the certificate is the later one.
		kept, err := logContains(r.tx, c.entry.Seq, c.entry.Hash)
		if err != nil {
			return err
		}
		if !kept || seen.State == store.Revoked {
			changes = append(changes, store.Change{Actor: recoveryActor, ID: stored.ID, State: seen.State, Revocation: seen.Revocation})
		}
	}
	r.revocations += len(changes) + len(additions)
	if err := r.tx.ChangeStates(changes...); err != nil {
		return err
	}
	return records.AddExisting(r.tx, additions)
}

// applyValue sets or deletes a value as the change did. A value that the store
// lacks is added only if create is set.
func (c seenChange) applyValue(tx *store.Tx, actor string, create bool) (changed bool, err error) {
	stored, err := tx.Value(c.entry.Space, c.entry.Name)
	exists := err == nil
	switch {
	case err != nil && !errors.Is(err, store.ErrNotFound):
		return false, err
	case c.deleted:
		return exists, tx.DeleteValue(actor, c.entry.Space, c.entry.Name)
	case exists && bytes.Equal(stored, c.value), !exists && !create:
		return false, nil
	}
	return true, tx.PutValue(actor, c.entry.Space, c.entry.Name, c.value)
}

func (r *rollbackRecovery) recoverCRLs(a *hierarchy.Authority) error {
	var lists []*crl.List
	var seen seenCRL
	if r.logDiffers {
		seen = r.last.crls[a.Name]
	}
	if list := a.DecodeCRL(seen.der); list != nil {
		lists = append(lists, list)
	}
	if list := r.ahead[a.Name]; list != nil {
		lists = append(lists, list)
	}
	m := records.CRLMerge{Tx: r.tx, Actor: recoveryActor, CA: a.CA}
	m.ReleasedAfter = func(list *crl.List, serial cert.Serial) bool {
		return r.released[certificateName{a.Name, serial}] && records.CRLNumberOf(list).Cmp(records.HighestNumber(seen.Number)) <= 0
	}
	if err := m.MergeAll(lists); err != nil {
		return err
	}
	r.revocations += m.Recovered
	r.warnings = append(r.warnings, m.Warnings()...)
	if a.State == store.External {
		return nil
	}
	// A Sub-CA's CRL number jumps ahead, because another replica may have signed a
	// CRL that left no trace here. A root's number jumps only after a conflict. Its
	// CRLs may be signed in another copy of the PKI, and after a jump their numbers
	// would be too low for them to be imported here.
	known := records.HighestNumber(a.CRL.Number, seen.Number)
	conflicts, err := r.hasConflict(a)
	switch {
	case err != nil:
		return err
	case !a.IsRoot() || conflicts:
		a.CRL.Number = nextSafeCRLNumber(r.pki.StoreOptions.Now(), known)
	case known.Cmp(records.HighestNumber(a.CRL.Number)) > 0:
		a.CRL.Number = known
	default:
		return nil
	}
	return r.tx.PutCA(recoveryActor, a.CA)
}

// hasConflict reports whether the CA's file and the store hold different CRLs with one number.
func (r *rollbackRecovery) hasConflict(a *hierarchy.Authority) (bool, error) {
	if r.ahead[a.Name] == nil {
		return false, nil
	}
	order, err := records.CRLOrderOf(r.tx, a.CA, r.ahead[a.Name])
	return order == records.CRLConflicts, err
}
