// Package ca is the engine: the only code that signs certificates and CRLs or
// changes their record.
//
// Start with [Init] to create a PKI or [Open] to use one, then [PKI.Issue].
// Every certificate passes the same steps: proof of possession, template and
// profile, lint of the exact bytes to be signed, signature, verification of that
// signature, commit. Only then is it returned. The engine's rules
// are listed in docs/architecture.md.
//
// There are three kinds of error. A [*Refusal] means that a rule forbids the
// call, and that nothing was changed. An error that wraps [store.ErrUnavailable]
// is temporary. Any other, such as an invalid name, a wrong passphrase or a
// damaged store, stays until its cause is fixed. After any of them it is safe to
// repeat the call.
//
// Many errors, here and in the other packages, name their fix: look along the
// chain of wrapped errors for a method Hint() string.
package ca

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/recovery"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/store"
)

// Options may be left zero.
type Options struct {
	// Passphrase is called once for each encrypted key that is needed, with
	// the key's path, and once for each HSM token, with its URI, for the PIN.
	// Calls for different keys may run at the same time.
	Passphrase func(key string) ([]byte, error)
	// Online forbids what a machine on a network must never do: open a root's
	// key, or issue a CA's certificate.
	Online bool
	// Wait limits each wait for the store. The default is 30 seconds.
	Wait time.Duration
	// Now is the clock. The default is [time.Now].
	Now func() time.Time
	// Warn is called when the store has gone back in time, with what was recovered:
	// see [Open]. It may be called from any goroutine. Without it, those
	// warnings come with the next [CRL] or [Result].
	Warn func(message string)
}

func (o Options) withDefaults() Options {
	if o.Now == nil {
		o.Now = time.Now
	}
	return o
}

func (o Options) store() store.Options { return store.Options{Wait: o.Wait, Now: o.Now} }

// A PKI is an open PKI folder with its CAs. It is safe for concurrent use,
// also beside other processes on the same store.
type PKI struct {
	opts    Options
	folder  layout.Folder
	store   *recovery.CheckedStore // It is nil until a new PKI's first transaction.
	reader  *hierarchy.Reader
	keyring *signing.Keyring

	commits  commitQueue
	lastLoad atomic.Pointer[lastLoad]
	credit   signingCredit
	probes   probeSet
}

// Open opens the PKI in dir. It opens no key until one has to sign.
//
// A store that was copied back, restored or failed over may lack revocations.
// Every call except [PKI.Check] and [PKI.Backup] first compares the store with
// the folder's CRLs and with what this PKI has seen. It recovers what is
// missing, or fails if it cannot write to the store.
func Open(ctx context.Context, dir string, opts Options) (*PKI, error) {
	p := newPKI(dir, opts)
	if err := p.connect(ctx, store.Open); err != nil {
		return nil, err
	}
	return p, nil
}

// newPKI returns a PKI whose store is not open yet.
func newPKI(dir string, opts Options) *PKI {
	folder := layout.Folder{Dir: dir}
	return &PKI{opts: opts.withDefaults(), folder: folder, reader: &hierarchy.Reader{}, keyring: signing.NewKeyring(folder, opts.Passphrase, opts.Online)}
}

// connect opens the PKI's store with open, which is store.Open or store.Create.
func (p *PKI) connect(ctx context.Context, open func(context.Context, string, store.Options) (*store.Store, error)) error {
	location, err := store.Locate(p.folder.Dir)
	if err != nil {
		return err
	}
	s, err := open(ctx, location, p.opts.store())
	if err != nil {
		return err
	}
	p.store = recovery.NewCheckedStore(p.forRecoveryWith(s), p.opts.Warn)
	return nil
}

// forRecovery returns what package recovery needs of the PKI.
func (p *PKI) forRecovery() *recovery.PKI { return p.forRecoveryWith(p.Store()) }

func (p *PKI) forRecoveryWith(s *store.Store) *recovery.PKI {
	return &recovery.PKI{Folder: p.folder, Store: s, StoreOptions: p.opts.store(), Reader: p.reader}
}

// Close releases the store, and any HSM.
func (p *PKI) Close() error {
	p.keyring.Close()
	if p.store == nil {
		return nil
	}
	return p.store.Close()
}

// Store returns the store, for reading and for a program's own values. Its
// certificates and CAs must be changed through the PKI alone.
func (p *PKI) Store() *store.Store { return p.store.Store }

// now returns the time in whole seconds, as X.509 stores it.
func (p *PKI) now() time.Time { return p.opts.Now().UTC().Truncate(time.Second) }

// hierarchy reads the CAs in a transaction of its own.
func (p *PKI) hierarchy(ctx context.Context) (cas *hierarchy.Hierarchy, err error) {
	err = p.store.View(ctx, func(tx *store.Tx) (err error) {
		cas, err = p.reader.Read(tx)
		return err
	})
	return cas, err
}

func (p *PKI) authority(ctx context.Context, name string) (a *hierarchy.Authority, err error) {
	err = p.store.View(ctx, func(tx *store.Tx) error {
		cas, err := p.reader.Read(tx)
		if err == nil {
			a, err = cas.Choose(name)
		}
		return err
	})
	return a, err
}

// checkCAName refuses an unknown CA, so that a misspelt name does not look like a
// CA without certificates.
func (p *PKI) checkCAName(ctx context.Context, name string) error {
	if name == "" {
		return nil
	}
	_, err := p.authority(ctx, name)
	return err
}

// OpenKey opens a CA's key now rather than when it first has to sign, so that a
// wrong passphrase is reported while an operator is present.
func (p *PKI) OpenKey(ctx context.Context, name string) error {
	a, err := p.authority(ctx, name)
	if err == nil {
		_, err = p.keyring.Signer(ctx, a)
	}
	return err
}
