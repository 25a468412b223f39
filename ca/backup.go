package ca

import (
	"context"
	"crypto/sha256"
	"iter"

	"github.com/dlmsca/dlmsca/ca/internal/recovery"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/store"
)

// BackupOptions may be left zero.
type BackupOptions struct {
	// Keys adds the folders keys and server, as they are: a key stays under its
	// passphrase, if it has one.
	Keys bool
}

// BackedUp is the outcome of [PKI.Backup].
type BackedUp struct {
	store.Summary
	// KeysIncluded and KeysLeftOut name the CAs that have a key in this PKI. One
	// in an HSM, or kept on another machine, is always left out.
	KeysIncluded, KeysLeftOut []string
	// Unencrypted lists the included files that hold a key without a passphrase.
	Unencrypted []string
}

// Backup writes one ZIP file with a snapshot of the store, of whatever kind, as
// store.db, and with the CA certificates and CRLs. The snapshot is checked, and
// the file read back, before it gets its name. It never overwrites, and others
// may use the PKI meanwhile.
func (p *PKI) Backup(ctx context.Context, path string, opts BackupOptions) (*BackedUp, error) {
	result, err := p.forRecovery().Backup(ctx, path, recovery.BackupOptions(opts))
	return (*BackedUp)(result), err
}

// CheckOptions may be left zero.
type CheckOptions struct {
	// SkipSignatures leaves out the certificates' signatures, which take most
	// of the time.
	SkipSignatures bool
	// Progress is called with the number of signatures verified so far.
	Progress func(done, total int)
	// SinceLogHash, if set, is the LogHash of an earlier check. Only what has changed
	// since then is checked, as by [store.Store.CheckSince].
	SinceLogHash *[sha256.Size]byte
}

// Checked is the outcome of [PKI.Check].
type Checked struct {
	store.Summary
	// Verified counts the good signatures. Unverified counts the records with
	// none to verify: adopted or restored without the certificate, or adopted
	// with a signature of a kind that is not supported.
	Verified, Unverified int
	// Problems is empty if all is well, and holds 100 at most.
	Problems []error
}

// Check looks for damage: in the store as [store.Store.Check] does, in each
// certificate against its record and its CA's key, and in the folder's CA
// certificates and CRLs against the store. It opens no key and changes nothing.
// An error means that the check could not be made.
func (p *PKI) Check(ctx context.Context, opts CheckOptions) (*Checked, error) {
	result, err := p.forRecovery().Check(ctx, recovery.CheckOptions(opts))
	return (*Checked)(result), err
}

// RestoreOptions may be left zero. Changes since the backup are recovered from the
// sources that it names.
type RestoreOptions struct {
	Options

	// Certificates are recovered if a CA of the PKI signed them and the
	// backup lacks them. An error from it ends the restore, with nothing changed.
	Certificates iter.Seq2[*cert.Certificate, error]
	// CRLs are published CRLs, in addition to those in the folder crls.
	CRLs []*crl.List
	// Salvage recovers the certificates that can still be read in the store that
	// is replaced. Its revocations are recovered even without this.
	Salvage bool
}

// Restored is the outcome of [Restore].
type Restored struct {
	Backup store.Summary
	Aside  string   // where the replaced store now is; "" if there was none
	Files  []string // that were missing from the folder, and came from the backup

	Certificates, Revocations int // how many were recovered

	// Warnings say what may still be missing, and what to do about it.
	Warnings []string
}

// Restore replaces the store of the PKI in dir, intact, damaged or missing, with
// that of a backup: a file of [PKI.Backup], or a copy of a store.db. It checks
// the backup first, sets the old store aside, and overwrites no other file but
// an older CRL.
//
// A restore must not undo a revocation or repeat a CRL's number. So it recovers
// the revocations of every newer CRL that it can find, and those that can
// still be read in the old store, and lets each CA's CRL number jump ahead.
func Restore(ctx context.Context, dir, backup string, opts RestoreOptions) (*Restored, error) {
	result, err := recovery.Restore(ctx, dir, backup, recovery.RestoreOptions{
		Store: opts.withDefaults().store(), Actor: actorOf(ctx), Certificates: opts.Certificates, CRLs: opts.CRLs, Salvage: opts.Salvage,
	})
	return (*Restored)(result), err
}
