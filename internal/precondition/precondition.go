// Package precondition lets the server act on what it has cached, and have the
// engine check that in the transaction which issues the certificate.
package precondition

import (
	"context"

	"github.com/dlmsca/dlmsca/internal/readahead"
)

// A Condition must hold for a request to be answered. The requests of one
// transaction that have the same Condition share one check. Tx is *store.Tx, which
// a package of this layer cannot import.
type Condition[Tx any] struct {
	// Check returns the request's error, or nil if the condition holds. It may be
	// called more than once, and must not write.
	Check func(Tx) error
	// Values are the values that Check reads.
	Values []readahead.Value
}

type conditionKey struct{}

// With applies a condition to the certificate requests that get the context.
func With[Tx any](ctx context.Context, c *Condition[Tx]) context.Context {
	return context.WithValue(ctx, conditionKey{}, c)
}

// Of returns the condition of a context, or nil.
func Of[Tx any](ctx context.Context) *Condition[Tx] {
	c, _ := ctx.Value(conditionKey{}).(*Condition[Tx])
	return c
}
