package ca

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/store"
)

// innerRestoreOptions is documented in package ca.
type innerRestoreOptions struct {
	Store        store.Options
	Actor        string
	Certificates iter.Seq2[*cert.Certificate, error]
	CRLs         []*crl.List
	Salvage      bool
}

// innerRestored is documented in package ca.
type innerRestored struct {
	Backup                    store.Summary
	Aside                     string
	Files                     []string
	Certificates, Revocations int
	Warnings                  []string
}

// A restoration is a restore under way. Its PKI has the real folder, but a
// store in a scratch folder until all is ready.
type restoration struct {
	*pkiParts
	innerRestored
	actor  string
	roster *roster
	lists  map[string][]*crl.List // by CA
	floors map[string]*big.Int    // the CRL numbers in the replaced store
	rivals []cert.Serial          // taken in beside a certificate for another key
	bare   map[string][]crl.Entry // what the replaced store knows by serial alone, by CA
	late   []*cert.Certificate    // the replaced store's late certificates
	later  laterLog

	// released holds the certificates that the replaced store released after its
	// newest CRL, with that CRL's number.
	released map[certificateName]*big.Int

	oldLog uint64 // the length of the replaced store's log when it was read, or 0
}

// restorePKI replaces the store in dir with that of a backup, and recovers the
// revocations that came after the backup.
func restorePKI(ctx context.Context, dir, backup string, opts innerRestoreOptions) (*innerRestored, error) {
	location, err := store.Locate(dir)
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		if err := durable.MkdirAll(dir, 0o755); err != nil {
			return nil, err
		}
		defer func() { _ = os.Remove(dir) }() // only if it is still empty
	}
	scratch, err := durable.NewScratch(filepath.Join(dir, store.FileName))
	if err != nil {
		return nil, err
	}
	defer scratch.Remove()
	temp := scratch.Path
	names, err := unpack(ctx, backup, temp)
	if err != nil {
		return nil, err
	}
	r := &restoration{lists: map[string][]*crl.List{}, floors: map[string]*big.Int{}, bare: map[string][]crl.Entry{}}
	r.released = map[certificateName]*big.Int{}
	r.later = laterLog{
		requesters: map[certificateName]string{}, held: map[certificateName]bool{},
		values: map[valueName]*store.Entry{}, deleted: map[valueName]bool{},
	}
	staging, err := store.Open(ctx, filepath.Join(temp, store.FileName), opts.Store)
	if err != nil {
		return nil, badBackup(backup, err)
	}
	defer staging.Close()
	r.actor = opts.Actor
	r.pkiParts = &pkiParts{folder: pkiFolder{Dir: dir}, store: staging, storeOptions: opts.Store, reader: &caReader{}}
	if err := r.vet(ctx, backup, opts.CRLs); err != nil {
		return nil, err
	}
	if err := r.readCRLFiles(dir, temp); err != nil {
		return nil, err
	}
	if err := r.catchUp(ctx, location, opts); err != nil {
		return nil, err
	}
	if r.wentOn(ctx, location) {
		return nil, hint.With(errors.New(store.Name(location)+" was changed during the restore, which would have lost that change"),
			"nothing was restored: stop dlmscad and any batch, and restore again")
	}
	if err := r.install(ctx, temp, names, location); err != nil {
		return nil, err
	}
	r.warnOfGaps()
	return &r.innerRestored, nil
}

func badBackup(path string, err error) error {
	if errors.Is(err, store.ErrDamaged) {
		return hint.With(fmt.Errorf("%s: %w", path, errors.Unwrap(err)), "nothing was changed: try another backup")
	}
	return err
}

func (r *restoration) warn(format string, args ...any) {
	r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
}

const ownFolder = "restore it into an empty folder, named with --dir"

// vet makes sure that backup, folder and CRLs are sound, and of one PKI.
func (r *restoration) vet(ctx context.Context, backup string, lists []*crl.List) error {
	summary, damage, err := r.store.Check(ctx)
	if err != nil {
		return err
	} else if damage != nil {
		return badBackup(backup, damage[0])
	}
	r.innerRestored.Backup = summary
	err = r.store.View(ctx, func(tx *store.Tx) (err error) {
		r.roster, err = r.reader.readRoster(tx)
		return err
	})
	if err != nil {
		return err
	}
	for _, a := range r.certified() {
		if err := r.folder.checkCertificateFile(a); err != nil {
			return hint.With(fmt.Errorf("%s seems to be of another PKI: %w", backup, err), ownFolder)
		}
	}
	for _, list := range lists {
		i := slices.IndexFunc(r.certified(), func(a *authority) bool { return list.CheckSignature(a.key) == nil })
		if i < 0 {
			return refuse(NotFound, "no CA in the backup has signed the CRL of %v", list.Issuer())
		}
		name := r.certified()[i].Name
		r.lists[name] = append(r.lists[name], list)
	}
	return nil
}

// readCRLFiles reads crls/ in the PKI's folder and in the unpacked backup. A CRL
// that was signed while the backup was made is newer than the backup's store.
func (r *restoration) readCRLFiles(dirs ...string) error {
	for _, a := range r.certified() {
		for _, dir := range dirs {
			data, err := readCRLFile(pkiFolder{Dir: dir}.crlPath(a.Name))
			if err != nil {
				return err
			}
			if list := a.decodeCRL(data); list != nil {
				r.lists[a.Name] = append(r.lists[a.Name], list)
			}
		}
	}
	return nil
}

func (r *restoration) certified() []*authority {
	return r.roster.where(func(a *authority) bool { return a.key != nil })
}

// catchUp adds certificates before CRLs, which would leave only their serials.
func (r *restoration) catchUp(ctx context.Context, location string, opts innerRestoreOptions) error {
	note := fmt.Sprintf("restored from a backup that ends with entry %d, hash %X", r.innerRestored.Backup.LogLength, r.innerRestored.Backup.LogHash)
	if err := r.store.Update(ctx, func(tx *store.Tx) error { return tx.Note(r.actor, note) }); err != nil {
		return err
	}
	if err := r.salvage(ctx, location, opts.Salvage); err != nil {
		return err
	}
	if err := r.takeCertificates(ctx, r.newerCAs()); err != nil {
		return err
	}
	if err := r.takeLateCertificates(ctx); err != nil {
		return err
	}
	if opts.Certificates != nil {
		if err := r.takeCertificates(ctx, opts.Certificates); err != nil {
			return err
		}
	}
	return r.store.Update(ctx, func(tx *store.Tx) error {
		for _, a := range r.certified() {
			if err := r.catchUpCRL(tx, r.actor, a); err != nil {
				return err
			}
		}
		return r.warnOfRivals(tx)
	})
}

func (r *restoration) takeLateCertificates(ctx context.Context) error {
	return r.takeCertificates(ctx, func(yield func(*cert.Certificate, error) bool) {
		for _, c := range r.late {
			if !yield(c, nil) {
				return
			}
		}
	})
}

// newerCAs yields the certificates in the folder's certs, and warns of those
// whose CA the backup does not know.
func (r *restoration) newerCAs() iter.Seq2[*cert.Certificate, error] {
	return func(yield func(*cert.Certificate, error) bool) {
		entries, _ := os.ReadDir(filepath.Dir(r.folder.certPath(""))) // it may be lost too
		for _, entry := range entries {
			name, ok := strings.CutSuffix(entry.Name(), ".pem")
			c := readCACertificate(r.folder.certPath(name))
			if !ok || c == nil {
				continue
			}
			// By key, since a link certificate's file is not named after its CA.
			if key, _ := c.PublicKey(); key != nil && !slices.ContainsFunc(r.certified(), func(a *authority) bool { return a.key.Equal(key) }) {
				r.warn("%s is of a CA that the backup lacks, as it does all that this CA has issued: see dlmsca ca adopt --help", r.folder.certPath(name))
			}
			if r.issuerOf(c) != nil && !yield(c, nil) {
				return
			}
		}
	}
}

func readCACertificate(path string) *cert.Certificate {
	data, _ := input.ReadFile(path, nil, input.Certificate.FileLimit())
	if found, err := cert.Decode(data); err == nil && found[0].IsCA() {
		return found[0]
	}
	return nil
}

func (r *restoration) catchUpCRL(tx *store.Tx, actor string, a *authority) error {
	m := crlMerge{tx: tx, actor: actor, CA: a.CA}
	m.releasedAfter = func(list *crl.List, serial cert.Serial) bool {
		number := r.released[certificateName{a.Name, serial}]
		return number != nil && numberOf(list).Cmp(number) <= 0
	}
	for page := range slices.Chunk(r.bare[a.Name], store.MaxPage) {
		if err := m.entries(page); err != nil {
			return err
		}
	}
	if err := m.mergeAll(r.lists[a.Name]); err != nil {
		return err
	}
	r.Revocations += m.recovered
	r.Warnings = append(r.Warnings, m.warnings()...)
	if a.State == store.External {
		return nil
	}
	a.CRL.Number = nextSafeCRLNumber(r.storeOptions.Now(), highest(a.CRL.Number, r.floors[a.Name]))
	return tx.PutCA(actor, a.CA)
}

// nextSafeCRLNumber returns a CRL number above the known one, and above any that
// was signed but left no trace. The clock's milliseconds are such a number,
// also when one backup is restored twice: no CA signs a CRL each millisecond.
func nextSafeCRLNumber(now time.Time, known *big.Int) *big.Int {
	clock := big.NewInt(max(1, now.UnixMilli()))
	if known.Cmp(clock) < 0 {
		return clock
	}
	return clock.Add(clock, known) // an adopted CA that counts in larger numbers
}

// install puts back the missing files, and then exchanges the stores.
func (r *restoration) install(ctx context.Context, temp string, names []string, location string) (err error) {
	if r.Files, err = r.putBack(temp, names); err != nil {
		return err
	}
	for _, a := range r.certified() {
		var newest *crl.List
		err := r.store.View(ctx, func(tx *store.Tx) (err error) {
			newest, err = recordedCRL(tx, a.Name)
			return err
		})
		if err != nil {
			return err
		}
		if newest == nil {
			continue
		}
		if err := r.folder.writeCRL(a.Name, newest); err != nil {
			return err
		}
	}
	return r.exchange(context.WithoutCancel(ctx), filepath.Join(temp, store.FileName), location)
}

func (r *restoration) exchange(ctx context.Context, staged, location string) error {
	aside, err := store.SetAside(ctx, location, r.storeOptions)
	if err != nil && !errors.Is(err, store.ErrMissing) {
		return err
	}
	if r.Aside = store.Name(aside); aside != "" && r.wentOn(ctx, aside) {
		r.warn("the old store was changed at the last moment, and the restored one lacks that change: compare dlmsca store log with that of %s", r.Aside)
	}
	if location != filepath.Join(r.folder.Dir, store.FileName) {
		err = r.store.CopyTo(ctx, location)
	} else if err = r.store.Close(); err == nil {
		err = durable.Rename(staged, location)
	}
	if err != nil && r.Aside != "" {
		return hint.With(fmt.Errorf("the old store is now at %s, and the restore failed after that: %w", r.Aside, err),
			"mend the cause; if no store has taken its place, give the old one its name back, and restore again")
	}
	return err
}

func (r *restoration) warnOfGaps() {
	for _, a := range r.roster.all {
		if _, err := os.Stat(r.folder.pathOf(a.KeyRef)); err != nil && inFolders(a.KeyRef, secretFolders) {
			r.warn("the key of CA %q is not at %s: put it back before that CA has to sign", a.Name, r.folder.pathOf(a.KeyRef))
		}
	}
	r.warn("of what happened after %s, these may still be missing: changes to CAs, new accounts and certificates that were not salvaged, "+
		"and whatever neither the old store nor a CRL has, such as a revocation or the withdrawal of a token",
		r.innerRestored.Backup.LastChange.Format(time.RFC3339))
}
