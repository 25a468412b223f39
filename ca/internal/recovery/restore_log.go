package recovery

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sort"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
)

// laterLog is what the old store's log says about changes that the backup lacks.
type laterLog struct {
	requesters map[certificateName]string
	held       map[certificateName]bool
	values     map[valueName]*store.Entry // the last entry about each
	deleted    map[valueName]bool         // even if it was added again
	unreadable int
}

// readLog reads the old store's log from where it differs from the backup's.
func (s *salvager) readLog(ctx context.Context) error {
	shared, err := s.sharedLogLength(ctx)
	for after := shared; err == nil && after < s.oldLog; after += store.MaxPage {
		err = s.readEntries(ctx, after, min(s.oldLog-after, store.MaxPage))
	}
	if s.later.unreadable > 0 {
		s.warn("log entries that are unreadable in the old store, so that a withdrawn token may work again: %d", s.later.unreadable)
	}
	return err
}

// sharedLogLength returns how many log entries the old store and the backup have
// in common. They may have diverged, after an earlier restore.
func (s *salvager) sharedLogLength(ctx context.Context) (uint64, error) {
	if s.newer {
		return s.Restored.Backup.LogLength, nil
	}
	var failed error
	shared := sort.Search(int(min(s.oldLog, s.Restored.Backup.LogLength)), func(i int) bool {
		entries, readable, err := s.oldEntries(ctx, uint64(i), 1)
		common := false
		if readable && len(entries) == 1 {
			common, err = s.inBackup(ctx, entries[0])
		}
		if err != nil {
			failed = err
		}
		return !common
	})
	return uint64(shared), failed
}

func (s *salvager) oldEntries(ctx context.Context, after, n uint64) (entries []*store.Entry, readable bool, err error) {
	readable, err = s.read(ctx, func(tx *store.Tx) (err error) {
		entries, err = tx.Log(store.LogQuery{After: after, Limit: int(n)})
		return err
	})
	return entries, readable, err
}

func (s *salvager) inBackup(ctx context.Context, e *store.Entry) (found bool, err error) {
	err = s.Store.View(ctx, func(tx *store.Tx) (err error) {
		found, err = logContains(tx, e.Seq, e.Hash)
		return err
	})
	return found, err
}

// readEntries reads n log entries. If they are damaged, it reads each half
// separately, so that only the damaged entries are lost.
func (s *salvager) readEntries(ctx context.Context, after, n uint64) error {
	entries, readable, err := s.oldEntries(ctx, after, n)
	switch {
	case err != nil:
		return err
	case !readable && n == 1:
		s.later.unreadable++
		return nil
	case !readable:
		if err := s.readEntries(ctx, after, n/2); err != nil {
			return err
		}
		return s.readEntries(ctx, after+n/2, n-n/2)
	}
	for _, e := range entries {
		if err := s.noteEntry(ctx, e); err != nil {
			return err
		}
	}
	return nil
}

func (s *salvager) noteEntry(ctx context.Context, e *store.Entry) error {
	name := certificateName{e.CA, e.Serial}
	if e.Action == store.ActionIssue || e.Action == store.ActionAdopt {
		s.later.requesters[name] = e.Actor
		return nil
	}
	if e.Action != store.ActionHold && !changesProgramValue(e) {
		return nil
	}
	// A damaged entry can make the shared part of the logs seem shorter than it is.
	known, err := s.inBackup(ctx, e)
	switch {
	case err != nil || known:
	case e.Action == store.ActionHold:
		s.later.held[name] = true
	default:
		value := valueName{e.Space, e.Name}
		s.later.values[value] = e
		s.later.deleted[value] = s.later.deleted[value] || e.Action == store.ActionDelete
	}
	return err
}

// recoverValues repeats what was done to accounts after the backup, so that a
// withdrawn or replaced token stays invalid. New accounts are taken only together with
// all certificates, because an account's certificates are identified by their IDs.
// That includes an account whose name was withdrawn and used again.
func (s *salvager) recoverValues(ctx context.Context) error {
	entries := slices.SortedFunc(maps.Values(s.later.values), func(a, b *store.Entry) int { return cmp.Compare(a.Seq, b.Seq) })
	takeNew := s.all && s.newer
	for _, e := range entries {
		var change seenChange
		readable, err := s.read(ctx, func(tx *store.Tx) (err error) {
			change, err = readValueChange(tx, e)
			return err
		})
		if err != nil {
			return err
		}
		if !readable {
			s.warn("%s %q changed after the backup, is unreadable in the old store, and was removed: add it again", e.Space, e.Name)
			change = seenChange{entry: e, deleted: true}
		}
		wasDeleted := s.later.deleted[valueName{e.Space, e.Name}]
		if wasDeleted && !takeNew {
			change.deleted = true
		}
		err = s.Store.Update(ctx, func(tx *store.Tx) error {
			// The deletion is logged too, so that a later restore sees it.
			if wasDeleted {
				if err := tx.DeleteValue(e.Actor, e.Space, e.Name); err != nil {
					return err
				}
			}
			_, err := change.applyValue(tx, e.Actor, takeNew)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// readLateCertificates reads the old store's late certificates, which block their keys.
func (s *salvager) readLateCertificates(ctx context.Context) error {
	var late []*cert.Certificate
	_, err := s.read(ctx, func(tx *store.Tx) error {
		return tx.Values(records.LateSpace, func(_ string, bundle []byte) error {
			found, _ := cert.Decode(bundle) // the marker holds none
			late = append(late, found...)
			return nil
		})
	})
	s.late = late
	return err
}
