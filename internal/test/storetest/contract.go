package storetest

import (
	"context"
	"errors"
	"math/big"
	"reflect"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/store"
)

// A Subject is a kind of store under test.
type Subject struct {
	// NewLocation returns a location that holds nothing yet.
	NewLocation func(t testing.TB) string
	// Unguarded returns the same location with the database's own guards
	// off, so that the suite can tamper with it. It may be nil.
	Unguarded func(location string) string
	// Downgrade turns a closed store without lots or notes into one of format 1.
	Downgrade func(t testing.TB, location string)
	// Large says that the store is fast enough for tests with tens of thousands of records.
	Large bool
}

// Run holds a kind of store to the contract.
func Run(t *testing.T, subject Subject) {
	for name, test := range map[string]func(*fixture){
		"opening": opening, "all or nothing": allOrNothing, "misuse": misuse, "one writer": oneWriter,
		"snapshots": snapshots, "bounded wait": boundedWait, "failed writes": failedWrites, "copy": copying, "set aside": settingAside,
		"records": records, "lookups": lookups, "refusals": refusals, "states": stateChanges, "queries": queries,
		"counts": counts, "CAs": authorities, "values": values, "log": logging, "tampering": tampering,
		"search": searching, "lots": lots, "upgrade": upgrading, "revocation sets": revocationSets, "check since": checkingSince,
	} {
		t.Run(name, func(t *testing.T) { test(subject.found(t)) })
	}
}

// A fixture is one test and its newly founded store.
type fixture struct {
	*testing.T
	Subject
	location string
	store    *store.Store
}

func (s Subject) found(t *testing.T) *fixture {
	location := s.NewLocation(t)
	return &fixture{t, s, location, Found(t, location)}
}

func (f *fixture) update(fn func(*store.Tx) error) {
	f.Helper()
	Must(f, f.store.Update(f.Context(), fn))
}

func (f *fixture) view(fn func(*store.Tx)) {
	f.Helper()
	Must(f, f.store.View(f.Context(), func(tx *store.Tx) error { fn(tx); return nil }))
}

func (f *fixture) add(list ...*store.Certificate) []*store.Certificate {
	f.Helper()
	f.update(func(tx *store.Tx) error { return Add(tx, list...) })
	return list
}

// equal compares a call's result, as in f.equal(want)(tx.Counts()).
func (f *fixture) equal(want any) func(any, error) {
	return func(got any, err error) {
		f.Helper()
		Must(f, err)
		if !reflect.DeepEqual(got, want) {
			f.Errorf("got  %+v\nwant %+v", got, want)
		}
	}
}

// everything is a change that writes to every table.
func everything(tx *store.Tx, n int) error {
	list := Records(10*n, 3)
	if err := Add(tx, list...); err != nil {
		return err
	}
	hold := store.Change{Actor: "operator", ID: list[1].ID, State: store.OnHold, Revocation: store.Revocation{Time: Noon, Reason: cert.CertificateHold}}
	return errors.Join(tx.ChangeStates(Revoke(list[0].ID), hold),
		tx.ChangeStates(store.Change{Actor: "operator", ID: list[1].ID, State: store.Valid}),
		tx.RecordCRL("operator", "sub", store.CRL{Number: big.NewInt(int64(n)), ThisUpdate: Noon, NextUpdate: Noon}),
		tx.PutValue("operator", "settings", "colour", []byte{byte(n)}))
}

func opening(f *fixture) {
	nowhere := f.NewLocation(f)
	for range 2 { // the first attempt must not have created it
		_, err := store.Open(f.Context(), nowhere, store.Options{})
		Want(f, err, store.ErrMissing, nowhere)
	}
	before := Sound(f, f.store)
	_, err := store.Create(f.Context(), f.location, store.Options{})
	Want(f, err, store.ErrExists, f.location)
	Must(f, f.store.Close())
	Want(f, f.store.View(f.Context(), func(*store.Tx) error { return nil }), store.ErrClosed)
	f.equal(before)(Sound(f, Open(f, f.location, store.Options{})), nil)
}

func allOrNothing(f *fixture) {
	before := Sound(f, f.store)
	mine := errors.New("the caller's own")
	err := f.store.Update(f.Context(), func(tx *store.Tx) error {
		Must(f, everything(tx, 1))
		found, err := tx.ByKeys(Record(10).Key)
		f.equal(store.Revoked)(found[Record(10).Key][0].State, err)
		f.equal(map[string]map[store.State]int{"sub": {store.Valid: 2, store.Revoked: 1}})(tx.Counts())
		return mine
	})
	if err != mine { //nolint:errorlint // it must come back unwrapped
		f.Errorf("Update returned %v", err)
	}
	func() {
		defer func() { f.equal("the caller's panic")(recover(), nil) }()
		_ = f.store.Update(f.Context(), func(tx *store.Tx) error {
			Must(f, everything(tx, 1))
			return tx.Revocations("sub", func(cert.Serial, store.Revocation) error { panic("the caller's panic") })
		})
	}()
	f.equal(before)(Sound(f, f.store), nil)
	f.update(func(tx *store.Tx) error { return everything(tx, 1) })
	f.equal(uint64(3))(Sound(f, f.store).Certificates, nil)
}

func misuse(f *fixture) {
	var kept *store.Tx
	err := f.store.View(f.Context(), func(tx *store.Tx) error {
		kept = tx
		_ = tx.Note("reader", "ignoring the error does not help")
		return nil
	})
	testenv.WantError(f, err, "a View cannot change")
	_, err = kept.CAs()
	testenv.WantError(f, err, "the transaction has ended")
	cancelled, cancel := context.WithCancel(f.Context())
	cancel()
	Want(f, f.store.Update(cancelled, func(tx *store.Tx) error { return everything(tx, 1) }), context.Canceled)
	f.equal(uint64(2))(Sound(f, f.store).LogLength, nil)
}

// oneWriter has several handles, as processes or replicas would, decide from
// what they read. A lost update would use a number twice.
func oneWriter(f *fixture) {
	const handles, goroutines, rounds = 3, 2, 6
	var wg sync.WaitGroup
	for range handles {
		s := Open(f, f.location, store.Options{})
		for range goroutines {
			wg.Go(func() {
				for range rounds {
					err := s.Update(f.Context(), func(tx *store.Tx) error {
						summary, err := tx.Summary()
						return errors.Join(err, everything(tx, int(summary.Certificates)))
					})
					if err = errors.Join(err, s.View(f.Context(), func(tx *store.Tx) error { _, err := Listed(tx, "sub"); return err })); err != nil {
						f.Error(err)
					}
				}
			})
		}
	}
	wg.Wait()
	f.equal(uint64(3*handles*goroutines*rounds))(Sound(f, f.store).Certificates, nil)
}

func snapshots(f *fixture) {
	var wg sync.WaitGroup
	other := Open(f, f.location, store.Options{})
	for _, s := range []*store.Store{f.store, other} {
		wg.Go(func() {
			for range 5 {
				if _, damage, err := s.Check(f.Context()); err != nil || damage != nil {
					f.Errorf("a check beside a writer: %v, %v", damage, err)
				}
			}
		})
	}
	for n := range 20 {
		f.update(func(tx *store.Tx) error { return everything(tx, n) })
	}
	wg.Wait()
}

func boundedWait(f *fixture) {
	impatient := OpenImpatient(f, f.location)
	f.update(func(tx *store.Tx) error {
		Want(f, impatient.Update(f.Context(), func(*store.Tx) error { return nil }), store.ErrUnavailable, f.location)
		ctx, cancel := context.WithTimeout(f.Context(), 20*time.Millisecond)
		defer cancel()
		Want(f, impatient.Update(ctx, func(*store.Tx) error { return nil }), context.DeadlineExceeded)
		return everything(tx, 1)
	})
	Eventually(f, func() error {
		return impatient.Update(f.Context(), func(tx *store.Tx) error { return tx.Note("patient", "it works again") })
	})
}

func failedWrites(f *fixture) {
	faults := Wrap(f, f.location)
	s := Open(f, faults.Location, store.Options{})
	before := Sound(f, f.store)
	for n := 1; ; n++ {
		faults.FailOnce(n, syscall.ENOSPC)
		err := s.Update(f.Context(), func(tx *store.Tx) error {
			_ = everything(tx, 1) // even a careless caller commits nothing
			return nil
		})
		if !faults.Disarm() {
			Must(f, err)
			if n < 10 {
				f.Errorf("only %d steps were failed", n-1)
			}
			break
		}
		Want(f, err, syscall.ENOSPC)
		f.equal(before)(Sound(f, s), nil)
	}
	faults.LoseAnswer(1, store.ErrUnavailable)
	Want(f, s.Update(f.Context(), func(tx *store.Tx) error { return everything(tx, 2) }), store.ErrUnavailable)
	f.equal(uint64(6))(Sound(f, s).Certificates, nil)
}

func copying(f *fixture) {
	f.update(func(tx *store.Tx) error { return everything(tx, 1) })
	target := Wrap(f, f.NewLocation(f))
	for n := 1; ; n += 3 {
		target.FailFrom(n, syscall.ENOSPC)
		err := f.store.CopyTo(f.Context(), target.Location)
		if !target.Disarm() {
			Must(f, err)
			break
		}
		Want(f, err, syscall.ENOSPC)
		_, err = store.Open(f.Context(), target.Location, store.Options{})
		Want(f, err, store.ErrMissing)
	}
	Want(f, f.store.CopyTo(f.Context(), target.Location), store.ErrExists)
	copied := Open(f, target.Location, store.Options{})
	f.equal(Sound(f, f.store))(Sound(f, copied), nil)
	Must(f, copied.Update(f.Context(), func(tx *store.Tx) error { return everything(tx, 2) }))
	Sound(f, copied)
}

func settingAside(f *fixture) {
	f.update(func(tx *store.Tx) error { return everything(tx, 1) })
	before := Sound(f, f.store)
	aside, err := store.SetAside(f.Context(), f.location, store.Options{})
	Must(f, err)
	Want(f, f.store.Update(f.Context(), func(tx *store.Tx) error { return everything(tx, 2) }), store.ErrMissing)
	_, err = store.SetAside(f.Context(), f.location, store.Options{})
	Want(f, err, store.ErrMissing)

	old := Open(f, aside, store.Options{})
	f.equal(before)(Sound(f, old), nil)
	Must(f, old.CopyTo(f.Context(), f.location))
	f.update(func(tx *store.Tx) error { return everything(tx, 2) }) // the open handle finds the new store
	f.equal(before)(Sound(f, old), nil)
	second, err := store.SetAside(f.Context(), f.location, store.Options{})
	f.equal(false)(second == aside, err)
}
