package access

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/readahead"
	"github.com/dlmsca/dlmsca/store"
)

const (
	accountSpace = "accounts"
	rowVersion   = 1
	tokenPrefix  = "dlmsca_" // lets a scanner for leaked secrets recognise one
)

var (
	// ErrCredentials is the error of every failed login. It does not reveal whether the account exists.
	ErrCredentials = hint.With(errors.New("the credentials are missing, wrong, expired or withdrawn"),
		"the server's operator creates a token with: dlmscad access add")
	// ErrNoAccount means that there is no account of that name.
	ErrNoAccount = hint.With(errors.New("there is no such account"), "dlmscad access list shows them")
	// ErrExists means that the name is taken.
	ErrExists = errors.New("an account of that name already exists")
)

// A row is an account as it is stored. A token is 256 random bits, so a plain
// hash of it is safe to store.
type row struct {
	Version int `json:"version"`
	Account
	TokenHash string `json:"token_sha256"`
}

// A Table holds the accounts in a store. It is safe for concurrent use.
type Table struct {
	store   *store.Store
	now     func() time.Time
	limiter limiter
	filter  tokenFilter
	pause   func(context.Context) // for FailureDelay
	logins  sync.Map              // It maps an account's name to its *CachedLogin.
}

// NewTable returns the table in a store.
func NewTable(s *store.Store, now func() time.Time) *Table {
	return &Table{store: s, now: now, filter: tokenFilter{lock: make(chan struct{}, 1)}, pause: waitFailureDelay}
}

// NewToken returns a token for the account of that name.
func NewToken(name string) string {
	secret := make([]byte, 32)
	_, _ = rand.Read(secret) // never fails
	return tokenPrefix + name + "_" + hex.EncodeToString(secret)
}

// ClaimedName returns the name that a token claims, or "".
func ClaimedName(token string) string {
	rest, hasPrefix := strings.CutPrefix(token, tokenPrefix)
	if i := strings.LastIndexByte(rest, '_'); hasPrefix && i > 0 && namePattern.MatchString(rest[:i]) {
		return rest[:i]
	}
	return ""
}

func hashOf(token string) string {
	sum := sha256.Sum256([]byte(token))
	return hex.EncodeToString(sum[:])
}

// Add stores an account with the hash of its token, which is from [NewToken].
// With replace, it replaces an account of the same name: the old token stops
// working, and the account keeps its certificates.
func (t *Table) Add(ctx context.Context, actor string, a Account, token string, replace bool) error {
	if err := a.validate(); err != nil {
		return err
	}
	a.Added = t.now().UTC().Truncate(time.Second)
	value, err := json.Marshal(row{rowVersion, a, hashOf(token)})
	if err != nil {
		return err
	}
	return t.store.Update(ctx, func(tx *store.Tx) error {
		for _, name := range a.CAs {
			if _, err := tx.CA(name); err != nil {
				return hint.With(err, "dlmsca ca list shows the CAs")
			}
		}
		_, err := tx.Value(accountSpace, a.Name)
		if errors.Is(err, store.ErrNotFound) {
			err = recordOrigin(tx, actor, a.Name)
		} else if err == nil && !replace {
			err = fmt.Errorf("%s: %w", a.Name, ErrExists)
		}
		if err != nil {
			return err
		}
		return tx.PutValue(actor, accountSpace, a.Name, value)
	})
}

// Withdraw removes an account.
func (t *Table) Withdraw(ctx context.Context, actor, name string) error {
	return t.store.Update(ctx, func(tx *store.Tx) error {
		if _, err := tx.Value(accountSpace, name); errors.Is(err, store.ErrNotFound) {
			return fmt.Errorf("%.80s: %w", name, ErrNoAccount)
		}
		return tx.DeleteValue(actor, accountSpace, name)
	})
}

// List returns all accounts by name, the expired ones too.
func (t *Table) List(ctx context.Context) (accounts []*Account, err error) {
	err = t.store.View(ctx, func(tx *store.Tx) error {
		return tx.Values(accountSpace, func(name string, value []byte) error {
			r, err := decode(name, value)
			if err == nil {
				accounts = append(accounts, &r.Account)
			}
			return err
		})
	})
	return accounts, err
}

// decode is strict: an unknown field from a later version might restrict the permissions.
func decode(name string, value []byte) (*row, error) {
	var r row
	decoder := json.NewDecoder(bytes.NewReader(value))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&r); err != nil || r.Version != rowVersion {
		return nil, hint.With(fmt.Errorf("account %q was stored by a later version, or is damaged", name), "upgrade dlmscad, or add the account again")
	}
	return &r, nil
}

// Account returns an account for a caller who has checked the credentials in
// some other way, or [ErrCredentials].
func (t *Table) Account(ctx context.Context, name string) (*Account, error) {
	r, err := t.read(ctx, name)
	if err != nil {
		return nil, err
	}
	return &r.Account, nil
}

func (t *Table) read(ctx context.Context, name string) (r *row, err error) {
	if !namePattern.MatchString(name) {
		return nil, ErrCredentials
	}
	ctx = readahead.With(ctx, func(plan *readahead.Plan) { plan.Values = append(plan.Values, valuesOf(name)...) })
	err = t.store.View(ctx, func(tx *store.Tx) error {
		r, err = readRow(tx, name)
		return err
	})
	if errors.Is(err, store.ErrNotFound) || err == nil && r.ExpiredAt(t.now()) {
		t.logins.Delete(name)
		return nil, ErrCredentials
	}
	return r, err
}

// readRow reads an account, with all else in the store that decides what it may do.
func readRow(tx *store.Tx, name string) (*row, error) {
	value, err := tx.Value(accountSpace, name)
	if err != nil {
		return nil, err
	}
	r, err := decode(name, value)
	if err != nil {
		return nil, err
	}
	if err := r.readOrigin(tx); err != nil {
		return nil, err
	}
	if err := r.followRollovers(tx); err != nil {
		return nil, err
	}
	return r, r.findActiveCAs(tx)
}

// accepts reports whether a token is the account's. The name may be empty.
func (r *row) accepts(name, token string) bool {
	return subtle.ConstantTimeCompare([]byte(hashOf(token)), []byte(r.TokenHash)) == 1 && (name == "" || name == r.Name)
}

func (a *Account) findActiveCAs(tx *store.Tx) error {
	if len(a.CAs) == 0 {
		return nil
	}
	all, err := tx.CAs()
	for _, record := range all {
		if record.State == store.Active && a.HasCA(record.Name) {
			a.activeCAs = append(a.activeCAs, record.Name)
		}
	}
	return err
}

func (a *Account) followRollovers(tx *store.Tx) error {
	for _, name := range a.CAs {
		for {
			record, err := tx.CA(name)
			if err != nil {
				return err
			}
			name = record.Successor
			if name == "" || slices.Contains(a.successors, name) {
				break
			}
			a.successors = append(a.successors, name)
		}
	}
	return nil
}

// Login returns the account of a token, as currently stored. The
// name may be left empty. The address is the client's, as in [http.Request].
//
// It fails with [ErrCredentials], [ErrTooManyFailures] or an error from the store.
func (t *Table) Login(ctx context.Context, address, name, token string) (*Account, error) {
	if token == "" { // not counted: clients first try without credentials, to learn the scheme
		return nil, ErrCredentials
	}
	if t.isOverLimit(address) {
		if err := t.filterToken(ctx, token); err != nil {
			return nil, err
		}
	}
	r, err := t.read(ctx, ClaimedName(token))
	if err == nil && !r.accepts(name, token) {
		err = ErrCredentials
	}
	if errors.Is(err, ErrCredentials) {
		t.forgetToken(ctx, token)
		if err := t.Reject(ctx, address); err != nil {
			return nil, err
		}
	}
	if err != nil {
		return nil, err
	}
	t.cacheLogin(r)
	return &r.Account, nil
}
