package postgres

import (
	"context"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// Freeze takes the writers' lock, and sends nothing while meanwhile runs. It
// returns the error of the commit that follows.
func Freeze(ctx context.Context, location string, meanwhile func()) error {
	db, err := driver{}.open(ctx, location, time.Minute)
	if err != nil {
		return err
	}
	defer db.Close()
	return db.Transact(ctx, true, func(t storedriver.Tx) error {
		t.(*tx).mu.Lock()
		defer t.(*tx).mu.Unlock()
		meanwhile()
		return nil
	})
}

// SetFrozenAfter shortens the time that a frozen writer keeps the lock, until
// restore is called.
func SetFrozenAfter(d time.Duration) (restore func()) {
	before := frozenAfter
	frozenAfter = d
	return func() { frozenAfter = before }
}
