package ca_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// onBothStores runs a test on a file and on PostgreSQL.
func onBothStores(t *testing.T, test func(b *backedUp)) {
	t.Run("file", func(t *testing.T) { test(newBackedUp(t, catest.Init(t, keys.P256))) })
	t.Run("postgres", func(t *testing.T) {
		url := pgtest.Start(t).NewURL()
		dir := catest.Init(t, keys.P256)
		_, err := ca.Migrate(t.Context(), dir, url, ca.Options{})
		storetest.Must(t, err)
		test(newBackedUp(t, dir))
	})
}

// snapshot copies the store, and returns a function that puts the copy in the
// store's place, as a failover to a standby that lags does.
func (b *backedUp) snapshot() (rollBack func()) {
	path := filepath.Join(b.TempDir(), store.FileName)
	storetest.Must(b, b.pki.Store().CopyTo(b.Context(), path))
	return func() {
		location := must(store.Locate(b.dir))
		_, err := store.SetAside(b.Context(), location, store.Options{})
		storetest.Must(b, err)
		copied := must(store.Open(b.Context(), path, store.Options{}))
		storetest.Must(b, errors.Join(copied.CopyTo(b.Context(), location), copied.Close()))
	}
}

func (b *backedUp) restart() {
	b.lose()
	b.open()
}

func (b *backedUp) crlPath() string { return filepath.Join(b.dir, "crls", "sub.crl") }

// publish puts a CRL in crls/, where a replica that signed it would have it.
func (b *backedUp) publish(list *crl.List) {
	storetest.Must(b, os.MkdirAll(filepath.Dir(b.crlPath()), 0o755))
	storetest.Must(b, os.WriteFile(b.crlPath(), list.Raw(), 0o644))
}

func (b *backedUp) wantNewest(want *crl.List) {
	b.Helper()
	newest, err := b.pki.NewestCRL(b.Context(), "sub")
	storetest.Must(b, err)
	if !bytes.Equal(newest.List.Raw(), want.Raw()) {
		b.Error("the newest CRL is not the published one")
	}
}

func (b *backedUp) setAccount(name, token string) {
	storetest.Must(b, b.pki.Store().Update(b.Context(), func(tx *store.Tx) error {
		if token == "" {
			return tx.DeleteValue("admin", "accounts", name)
		}
		return tx.PutValue("admin", "accounts", name, []byte(token))
	}))
}

func (b *backedUp) wantAccounts(want string) {
	b.Helper()
	var accounts []string
	storetest.Must(b, b.pki.Store().View(b.Context(), func(tx *store.Tx) error {
		return tx.Values("accounts", func(name string, token []byte) error {
			accounts = append(accounts, name+"="+string(token))
			return nil
		})
	}))
	if got := strings.Join(accounts, " "); got != want {
		b.Errorf("the accounts are %q, want %q", got, want)
	}
}

func wantWarnings(t *testing.T, warnings []string, parts ...string) {
	t.Helper()
	testenv.WantError(t, errors.New(strings.Join(warnings, "\n")), parts...)
}

func TestANewProcessNoticesAnOldStoreBeforeIssuing(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	b.signCRL()
	rollBack := b.snapshot()
	b.revoke(b.meters[0], cert.KeyCompromise)
	published := b.signCRL().List
	b.lose()
	rollBack()

	var warnings []string
	b.pki = catest.Open(t, b.dir, ca.Options{Warn: func(message string) { warnings = append(warnings, message) }})
	_, err := b.pki.Issue(t.Context(), b.requests[0])
	wantRefusal(t, err, ca.IsRevoked, "keyCompromise")
	wantWarnings(t, warnings, "gone back in time", "older than "+b.crlPath(), "revocations recovered: 1")
	b.wantNewest(published)
	b.wantListed(published, b.meters[0])
	if len(warnings) != 1 {
		t.Errorf("%q", warnings)
	}
}

func TestARunningProcessRecoversWhatItHasSeen(t *testing.T) {
	onBothStores(t, func(b *backedUp) {
		b.setAccount("withdrawn", "1")
		b.setAccount("replaced", "1")
		b.setAccount("reused", "1")
		b.revoke(b.meters[0], cert.Superseded)
		rollBack := b.snapshot()
		stolen := b.issue()
		b.revoke(b.meters[1], cert.CertificateHold)
		published := b.signCRL().List
		// These reach no CRL.
		b.revoke(b.meters[1], cert.RemoveFromCRL)
		b.revoke(stolen, cert.KeyCompromise)
		b.setAccount("withdrawn", "")
		b.setAccount("replaced", "2")
		b.setAccount("reused", "")
		b.setAccount("reused", "2")
		must(b.pki.CAs(b.Context()))
		storetest.Must(b, os.Remove(b.crlPath()))
		rollBack()

		b.wantNewest(published)
		b.wantAccounts("replaced=2")
		wantWarnings(b.T, b.wantListed(published, b.meters[0], stolen).Warnings, "has lost log entry", "revocations recovered: 1")
		b.restart()
		refused(b.T, b.pki, b.requests[2], ca.IsRevoked, "keyCompromise")
		storetest.Must(b, errors.Join(must(b.pki.Check(b.Context(), ca.CheckOptions{})).Problems...))
	})
}

// The store's log is longer than before the failover, and its CRL number higher.
func TestARollbackIsNoticedAfterAnotherReplicaHasWritten(t *testing.T) {
	for _, restart := range []bool{false, true} {
		b := newBackedUp(t, catest.Init(t, keys.P256))
		rollBack := b.snapshot()
		b.revoke(b.meters[0], cert.KeyCompromise)
		first := b.signCRL().List
		rollBack()
		storetest.Must(t, os.Remove(b.crlPath()))

		other := catest.Open(t, b.dir, b.options())
		mustRevoke(t, other, b.meters[1].Serial(), cert.Superseded)
		must(other.SignCRL(t.Context(), ca.CRLOptions{}))
		last := must(other.SignCRL(t.Context(), ca.CRLOptions{})).List
		if restart {
			b.restart()
			b.publish(first)
		}
		refused(t, b.pki, b.requests[0], ca.IsRevoked, "keyCompromise")
		b.wantListed(last, b.meters...)
	}
}

func TestTwoCRLsWithOneNumberAreMerged(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	rollBack := b.snapshot()
	b.revoke(b.meters[0], cert.CertificateHold)
	first := b.signCRL().List
	b.lose("crls")
	rollBack()
	b.open()
	b.signCRL()
	b.publish(first)
	b.wantListed(first, b.meters[0])
}

func TestARecoverySkipsTheNumbersThatOtherReplicasMayHaveUsed(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	rollBack := b.snapshot()
	here := b.signCRL().List
	elsewhere := b.signCRL().List
	b.lose()
	rollBack()
	b.publish(here)
	b.open()
	b.wantListed(elsewhere)
}

func TestALostCAIsReported(t *testing.T) {
	for _, restart := range []bool{false, true} {
		b := newBackedUp(t, catest.Init(t, keys.P256))
		rollBack := b.snapshot()
		must(b.pki.AddCA(t.Context(), "", ca.NewCA{Name: "second", Key: ca.KeyOptions{NoPassphrase: true}}))
		must(b.pki.CAs(t.Context()))
		if restart {
			must(b.pki.SignCRL(t.Context(), ca.CRLOptions{CA: "second"}))
			b.restart()
		}
		rollBack()
		wantWarnings(t, b.signCRL().Warnings, `has lost CA "second"`)
	}
}

func TestWorkStopsIfLostRevocationsCannotBeRecovered(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	rollBack := b.snapshot()
	b.revoke(b.meters[0], cert.KeyCompromise)
	b.signCRL()
	b.lose()
	rollBack()
	b.pki = catest.Open(t, b.dir, ca.Options{Wait: 50 * time.Millisecond})
	storetest.Must(t, b.pki.Store().Update(t.Context(), func(*store.Tx) error { return nil }))

	// A writer that holds the lock lets this process read, but not write.
	locked := make(chan struct{})
	release := make(chan struct{})
	done := make(chan error)
	go func() {
		done <- b.pki.Store().Update(t.Context(), func(*store.Tx) error {
			close(locked)
			<-release
			return nil
		})
	}()
	<-locked
	_, err := b.pki.NewestCRL(t.Context(), "sub")
	close(release)
	storetest.Must(t, <-done)
	testenv.WantError(t, err, "gone back in time", "could not be recovered")
}

func TestRestoreKeepsWhatTheOldStoreKnows(t *testing.T) {
	onBothStores(t, func(b *backedUp) {
		b.setAccount("kept", "1")
		b.setAccount("replaced", "1")
		b.setAccount("reused", "1")
		b.setAccount("withdrawn", "1")
		b.backup = filepath.Join(b.TempDir(), "accounts.zip")
		must(b.pki.Backup(b.Context(), b.backup, ca.BackupOptions{}))
		b.setAccount("new", "1")
		b.setAccount("replaced", "2")
		b.setAccount("reused", "")
		b.setAccount("reused", "2")
		b.setAccount("withdrawn", "")
		requested := must(b.pki.Issue(ca.WithActor(b.Context(), "station@api"), meter(b.T, 7)))
		b.revoke(b.meters[0], cert.CertificateHold)
		published := b.signCRL().List
		b.revoke(b.meters[0], cert.RemoveFromCRL)

		for range 2 { // the second time, the old store is the first restore's
			b.restore(ca.RestoreOptions{Salvage: true})
			b.wantAccounts("kept=1 new=1 replaced=2 reused=2")
			wantStatuses(b.T, b.pki, "[valid valid valid]")
			b.wantRequester(requested.Certificate, "station@api")
		}
		b.restore(ca.RestoreOptions{Certificates: issuedCertificates(requested.Certificate)})
		b.wantAccounts("kept=1 replaced=2")
		b.wantRequester(requested.Certificate, "station@api")
		b.wantListed(published)
	})
}

func (b *backedUp) wantRequester(c *cert.Certificate, want string) {
	b.Helper()
	record := must(b.pki.Find(b.Context(), ca.Selector{Certificate: c}))[0]
	storetest.Must(b, b.pki.Store().View(b.Context(), func(tx *store.Tx) error {
		if got := must(tx.History(record.ID))[0].Actor; got != want {
			b.Errorf("the requester is %q, want %q", got, want)
		}
		return nil
	}))
}

// After an earlier restore, the old store does not continue the backup.
func TestRestoreOverADivergedStore(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	b.setAccount("withdrawn", "1")
	later := filepath.Join(t.TempDir(), "later.zip")
	must(b.pki.Backup(t.Context(), later, ca.BackupOptions{}))
	b.restore(ca.RestoreOptions{Salvage: true})
	b.setAccount("withdrawn", "")
	b.revoke(b.meters[0], cert.CertificateHold)

	b.backup = later
	b.restore(ca.RestoreOptions{})
	b.wantAccounts("")
	wantStatuses(t, b.pki, "[on-hold valid]")
}

func TestAReplicasOlderCRLDoesNotUndoARelease(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	b.revoke(b.meters[0], cert.CertificateHold)
	withHold := b.signCRL().List
	b.now = b.now.Add(-3 * time.Minute) // the other replica's clock is slow
	b.revoke(b.meters[0], cert.RemoveFromCRL)
	last := b.signCRL().List
	b.restart()
	b.publish(withHold)
	if made := b.wantListed(last); made.Warnings != nil {
		t.Errorf("%q", made.Warnings)
	}
}

func TestAClockThatWasAheadDoesNotBlockCRLs(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	b.now = b.now.Add(year)
	b.revoke(b.meters[0], cert.KeyCompromise)
	future := b.signCRL().List
	b.now = b.now.Add(-year)
	problems := must(b.pki.Health(t.Context(), ca.HealthOptions{})).Problems
	if len(problems) != 1 || problems[0].Kind != ca.CRLInFuture {
		t.Errorf("%+v", problems)
	}

	made := b.wantListed(future, b.meters[0])
	wantProblems(t, b.pki, "")
	wantWarnings(t, made.Warnings, "the previous CRL", future.ThisUpdate().Format(time.RFC3339))
	if entry, _ := made.List.Find(b.meters[0].Serial()); entry.Time.After(b.now) || made.List.ThisUpdate().After(b.now) {
		t.Errorf("the CRL is dated %v, and its entry %v", made.List.ThisUpdate(), entry.Time)
	}

	b.now = b.now.Add(-20 * year)
	_, err := b.pki.SignCRL(t.Context(), ca.CRLOptions{})
	testenv.WantError(t, err, "the clock says", "is valid only from")
}

func TestImportOrdersCRLsByNumber(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	safe := t.TempDir()
	storetest.Must(t, os.CopyFS(safe, os.DirFS(dir)))
	online := catest.Open(t, dir, ca.Options{})
	for _, skew := range []time.Duration{30 * time.Minute, 0} {
		made := must(catest.Open(t, safe, later(skew)).SignCRL(t.Context(), ca.CRLOptions{CA: "root"}))
		_, err := online.Import(t.Context(), "root", ca.ImportOptions{CRLs: []*crl.List{made.List}})
		storetest.Must(t, err)
	}
}
