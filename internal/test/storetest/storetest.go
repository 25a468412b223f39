// Package storetest holds the contract that every kind of store must keep
// ([Run]), faults to inject into a store ([Inject]), and made-up records.
package storetest

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// Must fails the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Want fails the test unless err matches kind and says all of parts.
func Want(t testing.TB, err, kind error, parts ...string) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %q", err, kind)
	}
	testenv.WantError(t, err, parts...)
}

// Sound fails the test unless the store passes its check.
func Sound(t testing.TB, s *store.Store) store.Summary {
	t.Helper()
	summary, damage, err := s.Check(t.Context())
	Must(t, errors.Join(append(damage, err)...))
	return summary
}

// Open opens a store until the test ends.
func Open(t testing.TB, location string, opts store.Options) *store.Store {
	t.Helper()
	s, err := store.Open(t.Context(), location, opts)
	Must(t, err)
	t.Cleanup(func() { Must(t, s.Close()) })
	return s
}

// Eventually repeats what a loaded machine may make time out.
func Eventually(t testing.TB, try func() error) {
	t.Helper()
	err := try()
	for n := 0; n < 30 && errors.Is(err, store.ErrUnavailable); n++ {
		err = try()
	}
	Must(t, err)
}

// OpenImpatient opens a store that waits for a fraction of a second.
func OpenImpatient(t testing.TB, location string) (s *store.Store) {
	t.Helper()
	Eventually(t, func() (err error) {
		s, err = store.Open(t.Context(), location, store.Options{Wait: 400 * time.Millisecond})
		return err
	})
	t.Cleanup(func() { Must(t, s.Close()) })
	return s
}

// Noon is when every made-up record was made.
var Noon = time.Date(2030, 6, 15, 12, 0, 0, 0, time.UTC)

// Found creates a store with the CAs "root" and "sub", open until the test ends.
func Found(t testing.TB, location string) *store.Store {
	t.Helper()
	s, err := store.Create(t.Context(), location, store.Options{Now: func() time.Time { return Noon }})
	Must(t, err)
	t.Cleanup(func() { Must(t, s.Close()) })
	Must(t, s.Update(t.Context(), func(tx *store.Tx) error {
		return errors.Join(tx.PutCA("founder", &store.CA{Name: "root", State: store.Active}),
			tx.PutCA("founder", &store.CA{Name: "sub", Parent: "root", State: store.Active}))
	}))
	return s
}

// Record returns the nth of a series of valid meter certificates of "sub". Its
// DER has a real one's size, but is not one. Titles and keys come in no order.
func Record(n int) *store.Certificate {
	seed := sha256.Sum256(binary.BigEndian.AppendUint64(nil, uint64(n)))
	serial := binary.BigEndian.AppendUint64(nil, 1<<62|uint64(n))
	return &store.Certificate{
		CA: "sub", Serial: cert.SerialFromBytes(append(serial, seed[:8]...)), DER: bytes.Repeat(seed[:], 14),
		HasTitle: true, Title: systitle.Title(seed[8:]), Key: seed,
		Profile: profiles.DataSign, Template: "meter-datasign", TemplateDigest: [32]byte{1},
		NotBefore: Noon, NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), State: store.Valid,
	}
}

// Records returns count records of the series, from the nth.
func Records(n, count int) []*store.Certificate {
	list := make([]*store.Certificate, count)
	for i := range list {
		list[i] = Record(n + i)
	}
	return list
}

// Add adds certificates in the name of "line".
func Add(tx *store.Tx, list ...*store.Certificate) error {
	additions := make([]store.Addition, len(list))
	for i, c := range list {
		additions[i] = store.Addition{Actor: "line", Certificate: c}
	}
	return tx.AddCertificates(additions...)
}

// Revoke returns the change that revokes a certificate at Noon.
func Revoke(id uint64) store.Change {
	return store.Change{Actor: "operator", ID: id, State: store.Revoked, Revocation: store.Revocation{Time: Noon, Reason: cert.KeyCompromise}}
}

// Listed returns what a CA's CRL would hold.
func Listed(tx *store.Tx, ca string) (map[cert.Serial]store.Revocation, error) {
	listed := map[cert.Serial]store.Revocation{}
	err := tx.Revocations(ca, func(s cert.Serial, r store.Revocation) error {
		listed[s] = r
		return nil
	})
	return listed, err
}
