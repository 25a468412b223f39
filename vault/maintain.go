package vault

import (
	"context"
	"errors"
	"fmt"
	"os"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/boltfile"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Report is the result of reading a whole vault.
type Report struct {
	Meters     int              // those whose records are intact
	Unfinished []systitle.Title // meters with a change of key that was not confirmed
	Problems   []error          // each matches [ErrDamaged]
}

// Check reads every page and decrypts every record. Damaged records are in the
// report; damage that stops the check is an error that matches [ErrDamaged].
func (v *Vault) Check(ctx context.Context) (report *Report, err error) {
	err = v.transact(ctx, false, func(t *tx) (err error) {
		report, err = t.scan(ctx, func(*Meter) error { return nil })
		return err
	})
	return report, v.named(err)
}

// scan calls visit for every intact record.
func (t *tx) scan(ctx context.Context, visit func(*Meter) error) (*Report, error) {
	if err := t.pages.CheckAll(ctx); err != nil {
		return nil, pageError(err)
	}
	report := &Report{}
	var records uint64
	err := t.meters.ForEach(func(key, sealed []byte) error {
		records++
		m, err := t.openMeter(key, sealed)
		if err != nil {
			report.Problems = append(report.Problems, err)
			return nil
		}
		report.Meters++
		if len(m.Unfinished()) > 0 {
			report.Unfinished = append(report.Unfinished, m.Title)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		return visit(m)
	})
	if records != t.count {
		report.Problems = append(report.Problems, errCount(records, t.count))
	}
	return report, err
}

func errCount(found, want uint64) error {
	return damaged("it holds %d meters, but should hold %d", found, want)
}

// BackupOptions change what [Vault.Backup] does.
type BackupOptions struct {
	// SkipDamaged leaves damaged records out. Without it, they are an error.
	SkipDamaged bool
}

// Backup writes a snapshot to a new file, and checks that file. The backup is a vault
// with the same protection. Other users of the vault wait while it is read.
func (v *Vault) Backup(ctx context.Context, path string, o BackupOptions) (*Report, error) {
	if _, err := os.Lstat(path); err == nil {
		return nil, input.FileError(path, errExists)
	}
	out, err := durable.CreateNew(path, 0o600)
	if err != nil {
		return nil, err
	}
	defer out.Abort()
	return v.copyTo(ctx, &Vault{path: path, header: v.header, sealer: v.sealer}, out, o)
}

// Protect gives the vault a new passphrase or HSM key, and closes it. It encrypts
// every record under a new data key, so that the old passphrase is of no use
// even together with an old backup. Nobody else may have the vault open.
func (v *Vault) Protect(ctx context.Context, p Protection) error {
	defer v.Close()
	if err := v.lockOutOthers(); err != nil {
		return v.named(err)
	}
	next, err := newProtected(v.path, p)
	if err != nil {
		return v.named(err)
	}
	out, err := durable.Create(v.path, 0o600)
	if err != nil {
		return err
	}
	defer out.Abort()
	_, err = v.copyTo(ctx, next, out, BackupOptions{})
	return err
}

// lockOutOthers fails if the vault is open elsewhere. That user could no longer
// save a key which a meter may already hold.
func (v *Vault) lockOutOthers() error {
	if v.useLock == nil {
		return errors.New("the lock file beside the vault cannot be created")
	}
	boltfile.Unlock(v.useLock)
	locked, err := boltfile.TryLock(v.useLock, true)
	if err == nil && !locked {
		return hint.With(errors.New("another process has the vault open"), "try again when that has finished")
	}
	return err
}

// copyTo writes v's meters to out, under the key of target.
func (v *Vault) copyTo(ctx context.Context, target *Vault, out *durable.File, o BackupOptions) (*Report, error) {
	d, err := target.newEmptyDraft()
	if err != nil {
		return nil, input.FileError(target.path, err)
	}
	defer d.discard()
	var report *Report
	err = v.transact(ctx, false, func(t *tx) (err error) {
		report, err = target.fillDraft(ctx, d, t)
		return err
	})
	if err == nil && len(report.Problems) > 0 && !o.SkipDamaged {
		err = report.Problems[0]
	}
	if err != nil {
		return nil, v.named(err)
	}
	if err := target.checkDraft(ctx, d, report.Meters); err != nil {
		return nil, input.FileError(target.path, err)
	}
	return report, d.publish(out)
}

// newEmptyDraft starts a file with v's header and no meters.
func (v *Vault) newEmptyDraft() (*draft, error) {
	d, err := newDraft(v.path)
	if err != nil {
		return nil, err
	}
	err = d.db.Update(func(btx *bbolt.Tx) error {
		if _, err := btx.CreateBucket(metersBucket); err != nil {
			return err
		}
		bucket, err := btx.CreateBucket(vaultBucket)
		if err != nil {
			return err
		}
		if err := bucket.Put(headerKey, v.header); err != nil {
			return err
		}
		t := &tx{sealer: v.sealer, vault: bucket}
		return t.saveCount()
	})
	if err != nil {
		d.discard()
		return nil, err
	}
	return d, nil
}

// fillDraft copies the intact records of source. It commits a page at a time,
// because bbolt keeps a transaction in memory.
func (v *Vault) fillDraft(ctx context.Context, d *draft, source *tx) (*Report, error) {
	var page []*Meter
	flush := func(btx *bbolt.Tx) error {
		t, err := v.begin(fileTx{bolt: btx})
		if err != nil {
			return err
		}
		for _, m := range page {
			if err := t.put(m); err != nil {
				return err
			}
		}
		page = nil
		return t.saveCount()
	}
	report, err := source.scan(ctx, func(m *Meter) error {
		page = append(page, m)
		if len(page) < metersPerPage {
			return nil
		}
		return d.db.Update(flush)
	})
	if err != nil {
		return nil, err
	}
	return report, d.db.Update(flush)
}

// checkDraft closes a draft, and reads it back.
func (v *Vault) checkDraft(ctx context.Context, d *draft, meters int) error {
	if err := d.db.Close(); err != nil {
		return err
	}
	written := &Vault{path: d.path, header: v.header, sealer: v.sealer}
	report, err := written.Check(ctx)
	if err == nil && (len(report.Problems) > 0 || report.Meters != meters) {
		return fmt.Errorf("only %d of %d meters could be read back from the copy", report.Meters, meters)
	}
	return err
}
