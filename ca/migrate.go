package ca

import (
	"context"

	"github.com/dlmsca/dlmsca/store"
)

// Migrate moves the store of the PKI in dir to a database's URL, or back to
// the folder's own file if url is "". [store.Migrate] says how, and what is left
// after a failure. A PKI that was open meanwhile must be opened again.
func Migrate(ctx context.Context, dir, url string, opts Options) (*store.Migrated, error) {
	return store.Migrate(ctx, dir, store.MigrateOptions{Options: opts.store(), URL: url, Actor: actorOf(ctx)})
}
