package access

import (
	"errors"
	"reflect"

	"github.com/dlmsca/dlmsca/internal/precondition"
	"github.com/dlmsca/dlmsca/internal/readahead"
	"github.com/dlmsca/dlmsca/store"
)

// ErrChanged means that the store no longer has an account as it was cached.
var ErrChanged = errors.New("the account has changed since its last login")

// A CachedLogin is an account as its last login found it. It may have been changed
// or withdrawn since, so nothing may be done for it unless its Condition holds.
type CachedLogin struct {
	// Condition fails with [ErrChanged] if the account is no longer the same.
	Condition *precondition.Condition[*store.Tx]

	row *row
}

// Account returns the cached account.
func (c *CachedLogin) Account() *Account { return &c.row.Account }

// IsSameAs reports whether an account has not changed since it was cached.
func (c *CachedLogin) IsSameAs(a *Account) bool { return reflect.DeepEqual(c.Account(), a) }

// CachedLogin is [Table.Login] without a read of the store. If it returns nil, the
// caller must use Login, which also counts a failure.
func (t *Table) CachedLogin(name, token string) *CachedLogin {
	found, ok := t.logins.Load(ClaimedName(token))
	if !ok {
		return nil
	}
	cached := found.(*CachedLogin)
	if !cached.row.accepts(name, token) || cached.row.ExpiredAt(t.now()) {
		return nil
	}
	return cached
}

// cacheLogin keeps the account of a successful login.
func (t *Table) cacheLogin(r *row) {
	check := func(tx *store.Tx) error {
		stored, err := readRow(tx, r.Name)
		if errors.Is(err, store.ErrNotFound) || err == nil && !reflect.DeepEqual(stored, r) {
			t.logins.Delete(r.Name)
			return ErrChanged
		}
		return err
	}
	t.logins.Store(r.Name, &CachedLogin{row: r, Condition: &precondition.Condition[*store.Tx]{Check: check, Values: valuesOf(r.Name)}})
}

// valuesOf names the values that readRow reads.
func valuesOf(name string) []readahead.Value {
	return []readahead.Value{{Space: accountSpace, Name: name}, {Space: originSpace, Name: name}}
}
