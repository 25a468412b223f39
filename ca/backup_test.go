package ca_test

import (
	"archive/zip"
	"bytes"
	"errors"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	_ "github.com/dlmsca/dlmsca/store/postgres"
	"github.com/dlmsca/dlmsca/templates"
)

// A backedUp is a PKI with two meters and a backup, and a clock that ticks
// whenever a CRL is signed.
type backedUp struct {
	*testing.T
	dir, backup string
	pki         *ca.PKI
	now         time.Time
	requests    []ca.Request
	meters      []*cert.Certificate
}

func newBackedUp(t *testing.T, dir string) *backedUp {
	b := &backedUp{T: t, dir: dir, backup: filepath.Join(t.TempDir(), "backup.zip"), now: time.Now()}
	b.open()
	b.issue()
	b.issue()
	_, err := b.pki.Backup(t.Context(), b.backup, ca.BackupOptions{Keys: true})
	storetest.Must(t, err)
	return b
}

func (b *backedUp) options() ca.Options { return ca.Options{Now: func() time.Time { return b.now }} }
func (b *backedUp) open()               { b.pki = catest.Open(b, b.dir, b.options()) }
func (b *backedUp) storePath() string   { return filepath.Join(b.dir, store.FileName) }

func (b *backedUp) issue(changes ...func(*ca.Request)) *cert.Certificate {
	r := catest.Request(b, catest.Key(b, keys.P256), len(b.meters), "meter-datasign")
	for _, change := range changes {
		change(&r)
	}
	b.requests, b.meters = append(b.requests, r), append(b.meters, catest.Issue(b, b.pki, r).Certificate)
	return b.meters[len(b.meters)-1]
}

func (b *backedUp) revoke(c *cert.Certificate, reason cert.Reason) {
	_, err := b.pki.Revoke(b.Context(), []ca.Selector{{Certificate: c}}, ca.RevokeOptions{Reason: reason})
	storetest.Must(b, err)
}

func (b *backedUp) signCRL() *ca.CRL {
	b.now = b.now.Add(time.Minute)
	made, err := b.pki.SignCRL(b.Context(), ca.CRLOptions{})
	storetest.Must(b, err)
	return made
}

func (b *backedUp) lose(names ...string) {
	storetest.Must(b, b.pki.Close())
	for _, name := range names {
		storetest.Must(b, os.RemoveAll(filepath.Join(b.dir, name)))
	}
}

// restore also holds the result to the check.
func (b *backedUp) restore(opts ca.RestoreOptions, warnings ...string) *ca.Restored {
	b.Helper()
	b.lose()
	b.now = b.now.Add(time.Minute)
	opts.Options = b.options()
	restored, err := ca.Restore(b.Context(), b.dir, b.backup, opts)
	storetest.Must(b, err)
	testenv.WantError(b, errors.New(strings.Join(restored.Warnings, "\n")), append(warnings, "may still be missing")...)
	b.open()
	checked, err := b.pki.Check(b.Context(), ca.CheckOptions{})
	storetest.Must(b, err)
	storetest.Must(b, errors.Join(checked.Problems...))
	return restored
}

// wantListed signs a CRL, which must have a number above that of an earlier one.
func (b *backedUp) wantListed(earlier *crl.List, want ...*cert.Certificate) *ca.CRL {
	b.Helper()
	made := b.signCRL()
	for _, c := range want {
		if _, ok := made.List.Find(c.Serial()); !ok {
			b.Errorf("%v is not on the CRL", c.Subject())
		}
	}
	number, _ := made.List.Number()
	before, _ := earlier.Number()
	if made.List.Len() != len(want) || number.Cmp(before) <= 0 {
		b.Errorf("CRL %v after %v has %d entries, want %d", number, before, made.List.Len(), len(want))
	}
	return made
}

func issuedCertificates(list ...*cert.Certificate) iter.Seq2[*cert.Certificate, error] {
	return func(yield func(*cert.Certificate, error) bool) {
		for _, c := range list {
			if !yield(c, nil) {
				return
			}
		}
	}
}

func TestRestoreRecoversTheCRLAndCertificates(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	kept, lost := b.issue(), b.issue()
	b.revoke(b.meters[0], cert.KeyCompromise)
	b.revoke(b.meters[1], cert.CertificateHold)
	b.revoke(lost, cert.Superseded)
	published := b.signCRL().List
	foreign := newBackedUp(t, catest.Init(t, keys.P256)).meters[0]
	b.lose(store.FileName)

	r := b.restore(ca.RestoreOptions{Certificates: issuedCertificates(kept, kept, b.meters[0], foreign)}, "by their serial alone", "has signed them: 1")
	if r.Certificates != 1 || r.Revocations != 3 || r.Aside != "" {
		t.Errorf("%+v", r)
	}
	b.wantListed(published, b.meters[0], b.meters[1], lost)
	if again := catest.Issue(t, b.pki, b.requests[2]); !again.Existing || again.Serial != kept.Serial() {
		t.Error("a retry duplicates a certificate that was recovered")
	}
	_, err := b.pki.Issue(t.Context(), b.requests[0])
	testenv.WantError(t, err, "revoked (keyCompromise)")
}

func TestRestoreNeverRepeatsACRLNumber(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	last := b.signCRL().List
	for range 3 { // each time, all trace of the last CRL is lost
		b.lose(".")
		if r := b.restore(ca.RestoreOptions{}); !slices.Contains(r.Files, "keys/sub.pem") {
			t.Errorf("put back %v", r.Files)
		}
		last = b.wantListed(last).List
	}
}

func TestACRLThatIsFoundAfterARestore(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	b.revoke(b.meters[0], cert.KeyCompromise)
	published := b.signCRL().List
	b.lose(".")
	b.restore(ca.RestoreOptions{})
	storetest.Must(t, os.Mkdir(filepath.Join(b.dir, "crls"), 0o755))
	storetest.Must(t, os.WriteFile(filepath.Join(b.dir, "crls", "sub.crl"), published.PEM(), 0o644))
	b.wantListed(published, b.meters[0])

	b.lose(".")
	b.restore(ca.RestoreOptions{CRLs: []*crl.List{published}})
	b.wantListed(published, b.meters[0])
}

func TestAStoreCopiedBackByHand(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	b.revoke(b.meters[1], cert.CertificateHold)
	old := testenv.ReadFile(t, b.storePath())
	b.revoke(b.meters[0], cert.KeyCompromise)
	b.revoke(b.meters[1], cert.RemoveFromCRL)
	published := b.signCRL().List
	b.lose()
	storetest.Must(t, os.WriteFile(b.storePath(), old, 0o600))
	b.open()

	checked, err := b.pki.Check(t.Context(), ca.CheckOptions{})
	storetest.Must(t, err)
	testenv.WantError(t, errors.Join(checked.Problems...), "sub.crl is newer than the store")
	made := b.wantListed(published, b.meters...)
	testenv.WantError(t, errors.New(strings.Join(made.Warnings, "\n")), "revocations recovered: 1", "release them again: "+b.meters[1].Serial().String())
	if again := b.signCRL(); again.Warnings != nil {
		t.Errorf("the next CRL warns too: %q", again.Warnings)
	}
}

func TestRestoreSalvagesADamagedStore(t *testing.T) {
	for _, salvage := range []bool{false, true} {
		b := newBackedUp(t, catest.Init(t, keys.P256))
		own, err := templates.Parse("own", []byte(strings.Replace(catest.Template(t, "meter-datasign").Text(), "backdate: 1h", "backdate: 2h", 1)))
		storetest.Must(t, err)
		first := b.signCRL().List
		spoilt, fine, revoked := b.issue(), b.issue(func(r *ca.Request) { r.Template = own }), b.issue()
		b.revoke(b.meters[0], cert.KeyCompromise) // on no CRL yet
		b.revoke(revoked, cert.KeyCompromise)
		b.issue()
		b.lose()
		data := bytes.ReplaceAll(testenv.ReadFile(t, b.storePath()), spoilt.Signature(), make([]byte, len(spoilt.Signature())))
		storetest.Must(t, os.WriteFile(b.storePath(), data, 0o600))

		r := b.restore(ca.RestoreOptions{Salvage: salvage}, "unreadable in the old store: 1")
		if !bytes.Equal(testenv.ReadFile(t, r.Aside), data) {
			t.Error("the old store was changed")
		}
		b.wantListed(first, b.meters[0], revoked)
		_, err = b.pki.Renew(t.Context(), ca.Selector{Certificate: fine}, ca.RenewOptions{})
		if salvage {
			storetest.Must(t, err)
		} else {
			testenv.WantError(t, errors.New(strings.Join(r.Warnings, "\n")), "taken from it: 2; to recover them, set RestoreOptions.Salvage")
			testenv.WantError(t, err, "refused")
		}
	}
}

func TestRestoreWarnsOfALostReplacement(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	replacement := b.issue(func(r *ca.Request) {
		*r = catest.Request(t, catest.Key(t, keys.P256), 0, "meter-datasign")
		r.Replace = true
	})
	b.lose(store.FileName)
	b.restore(ca.RestoreOptions{Certificates: issuedCertificates(replacement)}, "for two keys", catest.Title(0).String(),
		b.meters[0].Serial().String(), replacement.Serial().String())
}

// A restore without the certificates leaves a revoked serial. A second one with
// them must block the key again, even if its backup has only that serial.
func TestCertificatesThatAreFoundAfterARestore(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	stolen := b.issue()
	b.revoke(stolen, cert.KeyCompromise)
	published := b.signCRL().List
	b.lose(store.FileName)
	b.restore(ca.RestoreOptions{}, "known by their serial alone")
	b.lose("crls")
	b.restore(ca.RestoreOptions{}, "known by their serial alone")
	later := filepath.Join(t.TempDir(), "later.zip")
	_, err := b.pki.Backup(t.Context(), later, ca.BackupOptions{})
	storetest.Must(t, err)

	b.restore(ca.RestoreOptions{Certificates: issuedCertificates(stolen)})
	_, err = b.pki.Issue(t.Context(), b.requests[2])
	testenv.WantError(t, err, "is revoked (keyCompromise)")
	b.wantListed(published, stolen)

	b.backup = later
	b.lose(store.FileName)
	b.restore(ca.RestoreOptions{Certificates: issuedCertificates(stolen)})
	refused(t, b.pki, b.requests[2], ca.IsRevoked, "is revoked (keyCompromise)")
	b.restore(ca.RestoreOptions{}) // this time only the old store has the certificate
	refused(t, b.pki, b.requests[2], ca.IsRevoked, "is revoked (keyCompromise)")
}

func TestRestoreSaysThatTheOldStoreIsUnreadable(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	b.lose()
	storetest.Must(t, os.Truncate(b.storePath(), 40_000))
	b.restore(ca.RestoreOptions{Salvage: true}, "no certificate or revocation could be read in the old store", "truncated")
}

func TestRestoreLosesNoChangeThatIsMadeMeanwhile(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	first := b.signCRL().List
	_, err := ca.Restore(t.Context(), b.dir, b.backup, ca.RestoreOptions{
		Certificates: func(func(*cert.Certificate, error) bool) { b.revoke(b.meters[0], cert.KeyCompromise) },
	})
	testenv.WantError(t, err, "was changed during the restore")
	b.wantListed(first, b.meters[0])
}

func TestNoBackupIsMadeThatCouldNotBeRestored(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	certs := filepath.Join(b.dir, "certs")
	_, err := b.pki.Backup(t.Context(), filepath.Join(certs, "backup.zip"), ca.BackupOptions{Keys: true})
	testenv.WantError(t, err, "a part of later backups")
	huge := filepath.Join(certs, "sparse")
	storetest.Must(t, errors.Join(os.WriteFile(huge, nil, 0o600), os.Truncate(huge, 4<<30)))
	_, err = b.pki.Backup(t.Context(), filepath.Join(t.TempDir(), "backup.zip"), ca.BackupOptions{})
	testenv.WantError(t, err, "could not be restored", "more than 10000 files or 4 GiB")
}

func TestRestoreWarnsOfALostCA(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	for name, from := range map[string]string{"later.pem": catest.Init(t, keys.P256), "sub.by.other.pem": b.dir} {
		storetest.Must(t, os.WriteFile(filepath.Join(b.dir, "certs", name), testenv.ReadFile(t, filepath.Join(from, "certs", "sub.pem")), 0o644))
	}
	if r := b.restore(ca.RestoreOptions{}, "later.pem is of a CA that the backup lacks"); len(r.Warnings) != 2 {
		t.Errorf("%q", r.Warnings)
	}
}

// folderContent is every file's name and bytes, but for the store's lock.
func TestABackupTravelsBetweenSystems(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	path, dir := filepath.Join(t.TempDir(), "keys.zip"), t.TempDir()
	storetest.Must(t, os.Chmod(filepath.Join(b.dir, "keys", "sub.pem"), 0o666)) // as Windows reports it
	_, err := b.pki.Backup(t.Context(), path, ca.BackupOptions{Keys: true})
	storetest.Must(t, err)
	archive, err := zip.OpenReader(path)
	storetest.Must(t, err)
	var out bytes.Buffer
	again := zip.NewWriter(&out)
	for _, f := range archive.File {
		if strings.HasPrefix(f.Name, "keys/") && f.Mode() != 0o600 {
			t.Errorf("%s has the mode %v", f.Name, f.Mode())
		}
		f.Name = strings.ReplaceAll(f.Name, "/", `\`)
		storetest.Must(t, again.Copy(f))
	}
	storetest.Must(t, errors.Join(again.Close(), archive.Close(), os.WriteFile(path, out.Bytes(), 0o600)))
	restored, err := ca.Restore(t.Context(), dir, path, ca.RestoreOptions{})
	storetest.Must(t, err)
	if !slices.Contains(restored.Files, "keys/sub.pem") {
		t.Errorf("restored %q", restored.Files)
	}
}

func folderContent(t *testing.T, dir string) (content string) {
	storetest.Must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if content += path; err == nil && !entry.IsDir() && filepath.Ext(path) != ".lock" {
			content += string(testenv.ReadFile(t, path))
		}
		return err
	}))
	return content
}

func TestBadRestoresChangeNothing(t *testing.T) {
	b, other := newBackedUp(t, catest.Init(t, keys.P256)), newBackedUp(t, catest.Init(t, keys.P256))
	b.lose()
	good, before := testenv.ReadFile(t, b.backup), folderContent(t, b.dir)
	flipped, spoilt := bytes.Clone(good), testenv.ReadFile(t, b.storePath())
	flipped[len(flipped)/3] ^= 1
	spoilt = bytes.ReplaceAll(spoilt, b.meters[0].Signature(), make([]byte, len(b.meters[0].Signature())))
	zipped := func(name string, content []byte, emptyFiles ...string) []byte {
		var out bytes.Buffer
		archive := zip.NewWriter(&out)
		for _, name := range emptyFiles {
			_, err := archive.Create(name)
			storetest.Must(t, err)
		}
		w, err := archive.Create(name)
		storetest.Must(t, err)
		_, err = w.Write(content)
		storetest.Must(t, errors.Join(err, archive.Close()))
		return out.Bytes()
	}
	for _, test := range []struct {
		file []byte
		opts ca.RestoreOptions
		says string
	}{
		{file: []byte{}, says: "the file is empty"},
		{file: good[:len(good)/2], says: "the backup is damaged"},
		{file: flipped, says: "the backup is damaged"},
		{file: spoilt, says: "does not match its checksum"},
		{file: zipped(store.FileName, spoilt), says: "does not match its checksum"},
		{file: zipped("notes.txt", nil), says: "does not hold one store.db"},
		{file: zipped("keys/../../escaped", nil), says: "unsafe"},
		{file: zipped(store.FileName, nil, "certs/a", "certs/a/b"), says: `"certs/a/b", which is unsafe`},
		{file: zipped(`keys\..\..\escaped`, nil), says: "unsafe"},
		{file: testenv.ReadFile(t, other.backup), says: "of another PKI"},
		{good, ca.RestoreOptions{CRLs: []*crl.List{other.signCRL().List}}, "no CA in the backup has signed"},
		{good, ca.RestoreOptions{Certificates: func(yield func(*cert.Certificate, error) bool) { yield(nil, fs.ErrNotExist) }}, "does not exist"},
	} {
		storetest.Must(t, os.WriteFile(b.backup, test.file, 0o600))
		_, err := ca.Restore(t.Context(), b.dir, b.backup, test.opts)
		if testenv.WantError(t, err, test.says); strings.Contains(err.Error(), ".tmp") || folderContent(t, b.dir) != before {
			t.Fatalf("the folder has changed, or a scratch file is named: %v", err)
		}
	}
	b.lose("certs")
	_, err := ca.Restore(t.Context(), b.dir, other.backup, ca.RestoreOptions{})
	testenv.WantError(t, err, "the store of another PKI")
}

// eachFailingWrite calls try with each file operation failing in turn.
func eachFailingWrite(t *testing.T, prepare func(), try func() error, after func(failed bool)) {
	for n, failed := 1, true; failed; n++ {
		prepare()
		steps := 0
		restore := durable.SetFault(func(durable.Op, string) error {
			if steps++; steps == n {
				return syscall.ENOSPC
			}
			return nil
		})
		err := try()
		restore()
		if failed = steps >= n; failed != errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("step %d of %d: %v", n, steps, err)
		}
		after(failed)
	}
}

func TestBackupAndRestoreOnAFullDisk(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	b.revoke(b.meters[0], cert.KeyCompromise)
	published := b.signCRL().List
	var dir string
	eachFailingWrite(t, func() { dir = t.TempDir() }, func() error {
		_, err := b.pki.Backup(t.Context(), filepath.Join(dir, "b.zip"), ca.BackupOptions{})
		return err
	}, func(bool) {
		for _, entry := range must(os.ReadDir(dir)) { // whole, or not there
			_, err := ca.Restore(t.Context(), t.TempDir(), filepath.Join(dir, entry.Name()), ca.RestoreOptions{})
			storetest.Must(t, err)
		}
	})
	eachFailingWrite(t, func() { b.lose("keys") }, func() error {
		_, err := ca.Restore(t.Context(), b.dir, b.backup, ca.RestoreOptions{Options: b.options()})
		return err
	}, func(bool) {
		b.restore(ca.RestoreOptions{})
		published = b.wantListed(published, b.meters[0]).List
	})
}

func TestCheckVerifiesSignatures(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	other := newBackedUp(t, catest.Init(t, keys.P256))
	storetest.Must(t, b.pki.Store().Update(t.Context(), func(tx *store.Tx) error {
		forged, key := other.meters[0], must(other.meters[0].PublicKey())
		return storetest.Add(tx,
			&store.Certificate{CA: "sub", Serial: forged.Serial(), DER: forged.Raw(), Key: key.Fingerprint(), NotAfter: forged.NotAfter(), State: store.Valid},
			&store.Certificate{CA: "sub", Serial: cert.SerialFromBytes([]byte{1}), DER: b.meters[0].Raw(), State: store.Valid},
			&store.Certificate{CA: "sub", Serial: cert.SerialFromBytes([]byte{2}), State: store.Valid, Adopted: true})
	}))
	storetest.Must(t, os.WriteFile(filepath.Join(b.dir, "certs", "root.pem"), b.meters[0].PEM(), 0o644))
	checked, err := b.pki.Check(t.Context(), ca.CheckOptions{})
	storetest.Must(t, err)
	testenv.WantError(t, errors.Join(checked.Problems...), "root.pem", "signature does not verify", "another serial")
	if checked.Verified != 4 || checked.Unverified != 1 || len(checked.Problems) != 3 {
		t.Errorf("%+v", checked)
	}
}

func TestBackupAndRestoreOnPostgreSQL(t *testing.T) {
	url, dir := pgtest.Start(t).NewURL(), catest.Init(t, keys.P256)
	_, err := ca.Migrate(t.Context(), dir, url, ca.Options{})
	storetest.Must(t, err)
	b := newBackedUp(t, dir)
	b.revoke(b.meters[0], cert.KeyCompromise)
	published := b.signCRL().List
	b.issue()
	b.lose("crls") // another replica has published it
	if r := b.restore(ca.RestoreOptions{Salvage: true}); r.Certificates != 1 || !strings.Contains(r.Aside, "_old_") {
		t.Errorf("%+v", r)
	}
	if b.wantListed(published, b.meters[0]); b.pki.Store().String() != url {
		t.Errorf("the store is at %v", b.pki.Store())
	}
}
