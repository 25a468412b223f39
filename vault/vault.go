// Package vault keeps meters' symmetric keys in one encrypted file, by system title.
//
// Start with [Create] or [Open]. To replace a key, call [Vault.Propose] before the
// key is sent, and [Vault.Confirm] once the meter is known to hold it. No call
// ever removes a key.
//
// Any number of goroutines and processes may use one vault. Invocation counters
// are not kept here, but in [dlms.Counters].
package vault

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/systitle"
)

var (
	// ErrMissing means that there is no file at the vault's path.
	ErrMissing = hint.Suggest(errors.New("there is no such vault"), hint.VaultCreate)
	// ErrPassphrase means that the passphrase does not open the vault.
	ErrPassphrase = hint.Suggest(errors.New("wrong passphrase for the vault"), hint.VaultCheckPassphrase)
	// ErrUnknownMeter means that the vault has no record of a system title.
	ErrUnknownMeter = errors.New("the vault has no keys for it")
	// ErrDamaged means that the file or one of its records was altered.
	ErrDamaged = errors.New("the vault is damaged")

	errNotVault = errors.New("this is not a vault")
	errExists   = hint.With(errors.New("the file exists, and a vault never overwrites one"), "choose another name")
	errReplaced = hint.With(errors.New("the vault was replaced after it was opened"), "try again")
)

func damaged(format string, args ...any) error {
	return hint.Suggest(fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...)), hint.VaultRestore)
}

// A Vault is an open vault. It is safe for concurrent use.
type Vault struct {
	path    string
	header  []byte // as it is in the file
	sealer  sealer
	useLock *os.File // see openUseLock; nil in a read-only folder

	fileMu             sync.Mutex // held for each transaction
	lastUse, lastPause time.Time
	closed             bool

	commitMu sync.Mutex // held by the goroutine that writes the queue
	queueMu  sync.Mutex
	queue    []*queuedChange
}

// Protection says what protects a vault.
type Protection struct {
	// Secret is the passphrase, or the HSM's PIN.
	Secret []byte
	// HSM, if not empty, is the PKCS#11 URI of an AES key, or of a token in which one is generated.
	HSM string
}

// Format implements [fmt.Formatter]. It shows nothing secret.
func (Protection) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(secret)") }

// Create makes an empty vault and opens it. The file must not exist.
func Create(ctx context.Context, path string, p Protection) (*Vault, error) {
	if _, err := os.Lstat(path); err == nil {
		return nil, input.FileError(path, errExists)
	}
	out, err := durable.CreateNew(path, 0o600)
	if err != nil {
		return nil, err
	}
	defer out.Abort()
	v, err := newProtected(path, p)
	if err != nil {
		return nil, input.FileError(path, explainPIN(err))
	}
	d, err := v.newEmptyDraft()
	if err != nil {
		return nil, v.named(err)
	}
	defer d.discard()
	if err := v.checkDraft(ctx, d, 0); err != nil {
		return nil, v.named(err)
	}
	if err := d.publish(out); err != nil {
		return nil, err
	}
	if err := v.shareUseLock(ctx); err != nil {
		return nil, v.named(err)
	}
	return v, nil
}

// newProtected returns a vault with a new data key, and does not write its file.
func newProtected(path string, p Protection) (*Vault, error) {
	h, dataKey, err := newHeader(filepath.Dir(path), p)
	if err != nil {
		return nil, err
	}
	defer clear(dataKey)
	v := &Vault{path: path}
	v.header, err = h.encode()
	if err != nil {
		return nil, err
	}
	v.sealer, err = newSealer(dataKey)
	return v, err
}

// shareUseLock keeps the protection from changing until the vault is closed.
// Where no lock file can be made, every transaction still notices such a change.
func (v *Vault) shareUseLock(ctx context.Context) error {
	file, err := openUseLock(v.path)
	if err != nil {
		return nil
	}
	if err := waitForLock(ctx, file, false); err != nil {
		_ = file.Close() // err is what matters
		return err
	}
	v.useLock = file
	return nil
}

// Open opens a vault. It calls secret once: with "" for the passphrase, or with
// the PKCS#11 URI of the vault's key for the PIN of that token.
func Open(ctx context.Context, path string, secret func(hsm string) ([]byte, error)) (*Vault, error) {
	v := &Vault{path: path}
	if err := v.unlock(ctx, secret); err != nil {
		return nil, v.named(err)
	}
	if err := v.shareUseLock(ctx); err != nil {
		return nil, v.named(err)
	}
	return v, nil
}

func (v *Vault) unlock(ctx context.Context, secret func(hsm string) ([]byte, error)) error {
	err := transact(ctx, v.path, false, func(ftx fileTx) (err error) {
		v.header, err = readHeader(ftx)
		return err
	})
	if err != nil {
		return err
	}
	h, err := decodeHeader(v.header)
	if err != nil {
		return err
	}
	given, err := secret(h.hsm)
	if err != nil {
		return err
	}
	dataKey, err := h.unwrap(filepath.Dir(v.path), given)
	if err != nil {
		return err
	}
	defer clear(dataKey)
	v.sealer, err = newSealer(dataKey)
	return err
}

// named puts the vault's path before an error.
func (v *Vault) named(err error) error { return input.FileError(v.path, explainPIN(err)) }

// Path returns the path of the vault's file.
func (v *Vault) Path() string { return v.path }

// Close ends the use of the vault. Every change is on disk already.
func (v *Vault) Close() error {
	v.fileMu.Lock()
	defer v.fileMu.Unlock()
	wasOpen := !v.closed
	v.closed = true
	if wasOpen && v.useLock != nil {
		return v.useLock.Close()
	}
	return nil
}

// Meter returns one meter. If the vault does not know it, the error matches [ErrUnknownMeter].
func (v *Vault) Meter(ctx context.Context, title systitle.Title) (m *Meter, err error) {
	err = v.transact(ctx, false, func(t *tx) (err error) {
		m, err = t.get(title)
		if err == nil && m == nil {
			return &MeterError{title, ErrUnknownMeter}
		}
		return err
	})
	return m, v.named(err)
}

// metersPerPage is how many records one transaction of a listing or a copy holds in memory.
const metersPerPage = 4096

// Meters yields the meters of a lot, or all meters if lot is empty, in the order of
// their system titles. It stops at the first error. The loop may use the vault.
func (v *Vault) Meters(ctx context.Context, lot string) iter.Seq2[*Meter, error] {
	return func(yield func(*Meter, error) bool) {
		var seen, expected uint64
		for from := []byte{}; from != nil; {
			var page []*Meter
			err := v.transact(ctx, false, func(t *tx) (err error) {
				if seen == 0 {
					expected = t.count
				}
				page, from, err = t.readPage(from)
				return err
			})
			seen += uint64(len(page))
			if err == nil && from == nil && seen < expected { // Others may add meters meanwhile, but remove none.
				err = errCount(seen, expected)
			}
			if err == nil {
				err = ctx.Err()
			}
			if err != nil {
				yield(nil, v.named(err))
				return
			}
			for _, m := range page {
				if (lot == "" || m.Lot == lot) && !yield(m, nil) {
					return
				}
			}
		}
	}
}
