package ca

import (
	"errors"
	"math/big"
	"os"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// TreatEveryCRLAsLarge lasts until the end of a test, which must not be parallel.
func TreatEveryCRLAsLarge(t testing.TB) {
	before := minLargeCRL
	minLargeCRL = 0
	t.Cleanup(func() { minLargeCRL = before })
}

// A crlFixture takes a large CRL's steps one at a time.
type crlFixture struct {
	*testing.T
	*PKI
}

func newCRLFixture(t *testing.T) crlFixture {
	dir := t.TempDir()
	_, err := Init(t.Context(), dir, InitOptions{Name: "Test", Suite: keys.P256, Key: KeyOptions{NoPassphrase: true}})
	storetest.Must(t, err)
	return openCRLFixture(t, dir)
}

func openCRLFixture(t *testing.T, dir string) crlFixture {
	p, err := Open(t.Context(), dir, Options{})
	storetest.Must(t, err)
	t.Cleanup(func() { _ = p.Close() })
	return crlFixture{t, p}
}

func (f crlFixture) addRevoked(serial byte) {
	storetest.Must(f, f.store.Update(f.Context(), func(tx *store.Tx) error {
		return tx.AddCertificates(store.Addition{Actor: "test", Certificate: &store.Certificate{
			CA: "sub", Serial: cert.SerialFromBytes([]byte{serial}), NotAfter: cert.Indefinite(), Adopted: true,
			State: store.Revoked, Revocation: store.Revocation{Time: time.Now()},
		}})
	}))
}

func (f crlFixture) reserveAndSign() *crlJob {
	a, err := f.authority(f.Context(), "sub")
	storetest.Must(f, err)
	signer, err := f.keyring.Signer(f.Context(), a)
	storetest.Must(f, err)
	j := &crlJob{pki: f.PKI, issuer: a, signer: signer, validity: time.Hour, revocations: store.NewRevocationSet("sub")}
	storetest.Must(f, f.store.Update(f.Context(), j.reserve))
	storetest.Must(f, j.sign())
	return j
}

func (f crlFixture) record(j *crlJob) error {
	return f.store.Update(f.Context(), func(tx *store.Tx) error { return j.record(tx, "test") })
}

func (f crlFixture) isOutdated() bool {
	a, err := f.authority(f.Context(), "sub")
	storetest.Must(f, err)
	return a.CRLOutdated
}

func TestARevocationDuringSigningLeavesTheCRLOutdated(t *testing.T) {
	f := newCRLFixture(t)
	f.addRevoked(1)
	j := f.reserveAndSign()
	f.addRevoked(2)
	storetest.Must(t, f.record(j))
	if j.list.Len() != 1 || !f.isOutdated() {
		t.Errorf("the CRL has %d entries, and outdated is %v", j.list.Len(), f.isOutdated())
	}
	j = f.reserveAndSign()
	storetest.Must(t, f.record(j))
	if j.list.Len() != 2 || f.isOutdated() {
		t.Errorf("the next CRL has %d entries, and outdated is %v", j.list.Len(), f.isOutdated())
	}
}

func TestAnOvertakenCRLIsDiscardedWithItsNumber(t *testing.T) {
	f := newCRLFixture(t)
	slow := f.reserveAndSign()
	f.addRevoked(1)
	fast, err := f.SignCRL(t.Context(), CRLOptions{})
	storetest.Must(t, err)
	number, _ := fast.List.Number()
	if want := new(big.Int).Add(slow.number, big.NewInt(1)); number.Cmp(want) != 0 {
		t.Errorf("the second signer took number %v, want %v", number, want)
	}
	if err := f.record(slow); !errors.Is(err, store.ErrConflict) {
		t.Errorf("recording the older CRL: %v", err)
	}
}

func TestACRLWhoseReservationWasLostIsDiscarded(t *testing.T) {
	f := newCRLFixture(t)
	location, err := store.Locate(f.folder.Dir)
	storetest.Must(t, err)
	before, err := os.ReadFile(location)
	storetest.Must(t, err)
	j := f.reserveAndSign()
	storetest.Must(t, f.Close())
	storetest.Must(t, os.WriteFile(location, before, 0o600))
	if err := openCRLFixture(t, f.folder.Dir).record(j); !errors.Is(err, store.ErrConflict) {
		t.Errorf("recording the CRL: %v", err)
	}
}
