package rules

import (
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// A State holds what the store knows of a group's keys and system titles, together
// with what the group has decided so far. The rules about retries, system titles
// and keys are applied to it, so that they hold within a group as well as between
// groups.
type State struct {
	CAs *hierarchy.Hierarchy
	Now time.Time

	ByKey   map[keys.Fingerprint][]*store.Certificate // oldest first
	ByTitle map[systitle.Title][]*store.Certificate
	ByID    map[uint64]*store.Certificate
	// Changed holds the states that have been decided, but not yet written.
	Changed map[*store.Certificate]store.State

	Requesters map[*store.Certificate]string // of pending certificates, for guards

	// IssuedInBatch, if not nil, are the IDs that a stream has returned, and that
	// the same stream therefore must not replace.
	IssuedInBatch IDSet
}

// NewState returns an empty State. issuedInBatch is nil outside a stream.
func NewState(issuedInBatch IDSet) *State {
	return &State{
		ByKey: map[keys.Fingerprint][]*store.Certificate{}, ByTitle: map[systitle.Title][]*store.Certificate{},
		ByID: map[uint64]*store.Certificate{}, Changed: map[*store.Certificate]store.State{}, IssuedInBatch: issuedInBatch,
		Requesters: map[*store.Certificate]string{},
	}
}

// Add adds a new certificate, so that the later requests of the group see it.
func (state *State) Add(r *store.Certificate) {
	state.ByKey[r.Key] = append(state.ByKey[r.Key], r)
	if r.HasTitle {
		state.ByTitle[r.Title] = append(state.ByTitle[r.Title], r)
	}
}

// StateOf returns the state of r, including a change that is not written yet.
func (state *State) StateOf(r *store.Certificate) store.State {
	if status, ok := state.Changed[r]; ok {
		return status
	}
	return r.State
}

// usable reports whether a relying party would accept r.
func (state *State) usable(r *store.Certificate) bool {
	return !state.StateOf(r).Listed() && !state.Now.After(r.NotAfter)
}

// NoteIssued adds a stored certificate to IssuedInBatch.
func (state *State) NoteIssued(r *store.Certificate) {
	if state.IssuedInBatch != nil && r.ID != 0 {
		state.IssuedInBatch.add(r.ID)
	}
}

// An IDSet is a sparse set of bits: a stream's IDs are mostly consecutive.
type IDSet map[uint64]uint64

func (s IDSet) add(id uint64) { s[id/64] |= 1 << (id % 64) }

func (s IDSet) has(id uint64) bool { return s[id/64]&(1<<(id%64)) != 0 }
