package recovery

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

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// RestoreOptions is documented in package ca.
type RestoreOptions struct {
	Store        store.Options
	Actor        string
	Certificates iter.Seq2[*cert.Certificate, error]
	CRLs         []*crl.List
	Salvage      bool
}

// Restored is documented in package ca.
type Restored struct {
	Backup                    store.Summary
	Aside                     string
	Files                     []string
	Certificates, Revocations int
	Warnings                  []string
}

// A restoration is a restore in progress. Its PKI has the real folder, but its
// store is in a scratch folder until all is ready.
type restoration struct {
	*PKI
	Restored
	actor         string
	cas           *hierarchy.Hierarchy
	lists         map[string][]*crl.List // by CA
	oldCRLNumbers map[string]*big.Int    // the CRL numbers in the replaced store
	keyChecks     []cert.Serial          // recovered certificates whose system title may have a second key
	serialOnly    map[string][]crl.Entry // what the replaced store knows by serial alone, by CA
	late          []*cert.Certificate    // the replaced store's late certificates
	later         laterLog

	// released holds the certificates that the replaced store released after its
	// newest CRL, with that CRL's number.
	released map[certificateName]*big.Int

	oldLog uint64 // the length of the replaced store's log when it was read, or 0
}

// Restore replaces the store in dir with that of a backup, and recovers the
// revocations that came after the backup.
func Restore(ctx context.Context, dir, backup string, opts RestoreOptions) (*Restored, error) {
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
	r := &restoration{lists: map[string][]*crl.List{}, oldCRLNumbers: map[string]*big.Int{}, serialOnly: map[string][]crl.Entry{}}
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
	r.PKI = &PKI{Folder: layout.Folder{Dir: dir}, Store: staging, StoreOptions: opts.Store, Reader: &hierarchy.Reader{}}
	if err := r.checkBackup(ctx, backup, opts.CRLs); err != nil {
		return nil, err
	}
	if err := r.readCRLFiles(dir, temp); err != nil {
		return nil, err
	}
	if err := r.recoverLaterChanges(ctx, location, opts); err != nil {
		return nil, err
	}
	if r.changedSince(ctx, location) {
		return nil, hint.Suggest(errors.New(store.Name(location)+" was changed during the restore, which would have lost that change"),
			hint.RestoreWhenIdle)
	}
	if err := r.install(ctx, temp, names, location); err != nil {
		return nil, err
	}
	r.warnOfGaps()
	return &r.Restored, nil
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

// checkBackup makes sure that the backup is intact, and that it, the folder and
// the CRLs belong to one PKI.
func (r *restoration) checkBackup(ctx context.Context, backup string, lists []*crl.List) error {
	summary, damage, err := r.Store.Check(ctx)
	if err != nil {
		return err
	} else if damage != nil {
		return badBackup(backup, damage[0])
	}
	r.Restored.Backup = summary
	err = r.Store.View(ctx, func(tx *store.Tx) (err error) {
		r.cas, err = r.Reader.Read(tx)
		return err
	})
	if err != nil {
		return err
	}
	for _, a := range r.certified() {
		if err := r.Folder.CheckCertificateFile(a); err != nil {
			return hint.Suggest(fmt.Errorf("%s seems to be of another PKI: %w", backup, err), hint.RestoreIntoEmptyFolder)
		}
	}
	for _, list := range lists {
		i := slices.IndexFunc(r.certified(), func(a *hierarchy.Authority) bool { return list.CheckSignature(a.Key) == nil })
		if i < 0 {
			return refusal.New(refusal.NotFound, "no CA in the backup has signed the CRL of %v", list.Issuer())
		}
		name := r.certified()[i].Name
		r.lists[name] = append(r.lists[name], list)
	}
	return nil
}

// certified returns the CAs that have a certificate with a supported key.
func (r *restoration) certified() []*hierarchy.Authority {
	return r.cas.Where(func(a *hierarchy.Authority) bool { return a.Key != nil })
}

// recoverLaterChanges recovers the changes since the backup. It adds certificates
// before it merges CRLs, because a CRL would create records that have only a
// serial.
func (r *restoration) recoverLaterChanges(ctx context.Context, location string, opts RestoreOptions) error {
	note := fmt.Sprintf("restored from a backup that ends with entry %d, hash %X", r.Restored.Backup.LogLength, r.Restored.Backup.LogHash)
	if err := r.Store.Update(ctx, func(tx *store.Tx) error { return tx.Note(r.actor, note) }); err != nil {
		return err
	}
	if err := r.salvage(ctx, location, opts.Salvage); err != nil {
		return err
	}
	if err := r.importCertificates(ctx, r.newerCAs()); err != nil {
		return err
	}
	if err := r.importLateCertificates(ctx); err != nil {
		return err
	}
	if opts.Certificates != nil {
		if err := r.importCertificates(ctx, opts.Certificates); err != nil {
			return err
		}
	}
	return r.Store.Update(ctx, func(tx *store.Tx) error {
		for _, a := range r.certified() {
			if err := r.recoverRevocations(tx, r.actor, a); err != nil {
				return err
			}
		}
		return r.warnOfSecondKeys(tx)
	})
}

func (r *restoration) importLateCertificates(ctx context.Context) error {
	return r.importCertificates(ctx, func(yield func(*cert.Certificate, error) bool) {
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
		entries, _ := os.ReadDir(filepath.Dir(r.Folder.CertPath(""))) // it may be lost too
		for _, entry := range entries {
			name, ok := strings.CutSuffix(entry.Name(), ".pem")
			c := layout.ReadCACertificate(r.Folder.CertPath(name))
			if !ok || c == nil {
				continue
			}
			// By key, since a link certificate's file is not named after its CA.
			if key, _ := c.PublicKey(); key != nil && !slices.ContainsFunc(r.certified(), func(a *hierarchy.Authority) bool { return a.Key.Equal(key) }) {
				r.warn("%s is of a CA that the backup lacks, along with all that this CA has issued: %s",
					r.Folder.CertPath(name), hint.AdoptLostCA.Text())
			}
			if r.issuerOf(c) != nil && !yield(c, nil) {
				return
			}
		}
	}
}

// install puts back the missing files, and then exchanges the stores.
func (r *restoration) install(ctx context.Context, temp string, names []string, location string) (err error) {
	if r.Files, err = r.restoreMissingFiles(temp, names); err != nil {
		return err
	}
	for _, a := range r.certified() {
		var newest *crl.List
		err := r.Store.View(ctx, func(tx *store.Tx) (err error) {
			newest, err = records.NewestCRL(tx, a.Name)
			return err
		})
		if err != nil {
			return err
		}
		if newest == nil {
			continue
		}
		if err := r.Folder.WriteCRL(a.Name, newest); err != nil {
			return err
		}
	}
	return r.exchange(context.WithoutCancel(ctx), filepath.Join(temp, store.FileName), location)
}

func (r *restoration) exchange(ctx context.Context, staged, location string) error {
	aside, err := store.SetAside(ctx, location, r.StoreOptions)
	if err != nil && !errors.Is(err, store.ErrMissing) {
		return err
	}
	r.Aside = store.Name(aside)
	if aside != "" && r.changedSince(ctx, aside) {
		r.warn("the old store was changed at the last moment, and the restored one lacks that change: %s", hint.CompareLogs.Text(r.Aside))
	}
	if location != filepath.Join(r.Folder.Dir, store.FileName) {
		err = r.Store.CopyTo(ctx, location)
	} else {
		err = r.Store.Close()
		if err == nil {
			err = durable.Rename(staged, location)
		}
	}
	if err != nil && r.Aside != "" {
		return hint.With(fmt.Errorf("the old store is now at %s, and the restore failed after that: %w", r.Aside, err),
			"fix the cause; if no store has taken its place, give the old one its name back, and restore again")
	}
	return err
}

func (r *restoration) warnOfGaps() {
	for _, a := range r.cas.All {
		if _, err := os.Stat(r.Folder.Path(a.KeyRef)); err != nil && layout.InFolders(a.KeyRef, layout.SecretFolders) {
			r.warn("the key of CA %q is not at %s: put it back before that CA has to sign", a.Name, r.Folder.Path(a.KeyRef))
		}
	}
	r.warn("of what happened after %s, these may still be missing: changes to CAs, new accounts and certificates that were not salvaged, "+
		"and whatever neither the old store nor a CRL has, such as a revocation or the withdrawal of a token",
		r.Restored.Backup.LastChange.Format(time.RFC3339))
}
