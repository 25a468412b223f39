package access

import (
	"context"
	"time"

	"github.com/dlmsca/dlmsca/store"
)

// FailureDelay is how long a failed login waits for its answer, once its address
// is over the limit.
const FailureDelay = time.Second

// A tokenFilter is a recent copy of the accounts' token hashes. It rejects wrong
// tokens from addresses that are over the limit, with one read of the store per
// FailureDelay for all of them together. It never accepts a login by itself: a
// token that it knows is still checked against the store.
type tokenFilter struct {
	lock   chan struct{} // a mutex that a request can stop waiting for
	hashes map[string]bool
	readAt time.Time
}

// filterToken returns [ErrTooManyFailures], after the delay, unless the token may be
// valid. It checks again after the delay, so that a token which is newer than the
// copy is accepted too.
func (t *Table) filterToken(ctx context.Context, token string) error {
	known, err := t.knowsToken(ctx, token)
	if known || err != nil {
		return err
	}
	t.pause(ctx)
	known, err = t.knowsToken(ctx, token)
	if known || err != nil {
		return err
	}
	return ErrTooManyFailures
}

func (t *Table) knowsToken(ctx context.Context, token string) (bool, error) {
	f := &t.filter
	select {
	case f.lock <- struct{}{}:
		defer func() { <-f.lock }()
	case <-ctx.Done():
		return false, ctx.Err()
	}
	hash := hashOf(token)
	now := t.now()
	if f.hashes[hash] || now.Sub(f.readAt).Abs() < FailureDelay {
		return f.hashes[hash], nil
	}
	hashes := map[string]bool{}
	err := t.store.View(ctx, func(tx *store.Tx) error {
		return tx.Values(accountSpace, func(name string, value []byte) error {
			// An account that cannot be read cannot log in either.
			if r, err := decode(name, value); err == nil && !r.ExpiredAt(now) {
				hashes[r.TokenHash] = true
			}
			return nil
		})
	})
	if err != nil {
		return false, err
	}
	f.hashes = hashes
	f.readAt = now
	return hashes[hash], nil
}

// forgetToken removes a token that the store has refused from the filter.
func (t *Table) forgetToken(ctx context.Context, token string) {
	select {
	case t.filter.lock <- struct{}{}:
		delete(t.filter.hashes, hashOf(token))
		<-t.filter.lock
	case <-ctx.Done():
	}
}

// Reject counts a failed login that did not go through [Table.Login]. If the
// address is over the limit, it returns [ErrTooManyFailures] after the delay.
func (t *Table) Reject(ctx context.Context, address string) error {
	err := t.CountFailure(address)
	if err != nil {
		t.pause(ctx)
	}
	return err
}

func waitFailureDelay(ctx context.Context) {
	select {
	case <-time.After(FailureDelay):
	case <-ctx.Done():
	}
}
