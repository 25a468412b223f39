package ca

import (
	"context"
	"time"

	"github.com/dlmsca/dlmsca/store"
)

// A Withdrawal is a certificate that a call is about to revoke, hold, release or
// supersede, in its state before that change.
type Withdrawal struct {
	Record
	// Requester is the actor who asked for it, if it is pending and would be
	// superseded by a new request.
	Requester string
}

// A Guard may refuse a [Withdrawal], and with it the call or the request. It is
// called within the transaction, perhaps more than once, and must not use the PKI.
type Guard func(Withdrawal) *Refusal

type guardKey struct{}

// WithGuard applies a guard to the calls that get the context. A server uses it to
// check its callers' permissions for certificates that they affect but do not
// name.
func WithGuard(ctx context.Context, guard Guard) context.Context {
	return context.WithValue(ctx, guardKey{}, guard)
}

func guardOf(ctx context.Context) Guard {
	guard, _ := ctx.Value(guardKey{}).(Guard)
	return guard
}

func (g Guard) check(r *store.Certificate, requester string, now time.Time) error {
	if g == nil {
		return nil
	}
	if refused := g(Withdrawal{toRecord(r, nil, now), requester}); refused != nil {
		return refused
	}
	return nil
}
