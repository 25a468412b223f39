package access

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/store"
)

// The limits on an account's sessions. A login beyond MaxSessions ends the oldest session.
const (
	SessionLength = 8 * time.Hour
	MaxSessions   = 32

	sessionSpace = "sessions"
)

// A session is a login from a browser. It is kept in the store, so that login and
// logout apply to every replica. Its key is the hash of its secret, so that nobody
// can take over a session by reading a backup.
type session struct {
	Version   int       `json:"version"`
	Account   string    `json:"account"`
	TokenHash string    `json:"token_sha256"`
	Expires   time.Time `json:"ends"`

	key string
}

// StartSession is [Table.Login] for an account with the read permission, and
// returns a secret that stands for the token until the session ends.
func (t *Table) StartSession(ctx context.Context, address, name, token string) (*Account, string, error) {
	account, err := t.Login(ctx, address, name, token)
	if err != nil {
		return nil, "", err
	}
	if err := account.Require(Read); err != nil {
		return nil, "", err
	}
	value, err := json.Marshal(session{Version: rowVersion, Account: account.Name, TokenHash: hashOf(token), Expires: t.now().Add(SessionLength)})
	if err != nil {
		return nil, "", err
	}
	secret := rand.Text()
	return account, secret, t.store.Update(ctx, func(tx *store.Tx) error {
		if err := t.pruneSessions(tx, account.Name); err != nil {
			return err
		}
		return tx.PutValue(store.Unlogged, sessionSpace, hashOf(secret), value)
	})
}

// pruneSessions removes the sessions that have expired. If the account is at
// MaxSessions, it also removes the account's oldest session.
func (t *Table) pruneSessions(tx *store.Tx, account string) error {
	var expired, own []session
	err := tx.Values(sessionSpace, func(key string, value []byte) error {
		s := session{key: key}
		err := json.Unmarshal(value, &s)
		if err != nil || !t.now().Before(s.Expires) {
			expired = append(expired, s)
		} else if s.Account == account {
			own = append(own, s)
		}
		return nil
	})
	if err != nil {
		return err
	}
	slices.SortFunc(own, func(a, b session) int { return a.Expires.Compare(b.Expires) })
	oldest := own[:max(0, len(own)-MaxSessions+1)]
	for _, s := range append(expired, oldest...) {
		if err := tx.DeleteValue(store.Unlogged, sessionSpace, s.key); err != nil {
			return err
		}
	}
	return nil
}

// Session returns the account of a session, as currently stored. It
// fails with [ErrCredentials] once the session has ended, or its token has
// expired, been withdrawn or been replaced.
func (t *Table) Session(ctx context.Context, secret string) (*Account, error) {
	s, err := t.readSession(ctx, secret)
	if err != nil {
		return nil, err
	}
	r, err := t.read(ctx, s.Account)
	if err != nil {
		return nil, err
	}
	if r.TokenHash != s.TokenHash {
		return nil, ErrCredentials
	}
	return &r.Account, nil
}

func (t *Table) readSession(ctx context.Context, secret string) (s session, err error) {
	var value []byte
	err = t.store.View(ctx, func(tx *store.Tx) (err error) {
		value, err = tx.Value(sessionSpace, hashOf(secret))
		return err
	})
	if errors.Is(err, store.ErrNotFound) {
		return s, ErrCredentials
	}
	if err != nil {
		return s, err
	}
	err = json.Unmarshal(value, &s)
	if err != nil || s.Version != rowVersion || !t.now().Before(s.Expires) {
		return s, ErrCredentials
	}
	return s, nil
}

// EndSession ends a session, if there is one.
func (t *Table) EndSession(ctx context.Context, secret string) error {
	// Reading first means that an unauthenticated client cannot take the store's write lock.
	if _, err := t.readSession(ctx, secret); errors.Is(err, ErrCredentials) {
		return nil
	} else if err != nil {
		return err
	}
	return t.store.Update(ctx, func(tx *store.Tx) error {
		return tx.DeleteValue(store.Unlogged, sessionSpace, hashOf(secret))
	})
}
