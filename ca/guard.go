package ca

import (
	"context"
	"time"

	"github.com/dlmsca/dlmsca/store"
)

// A Withdrawal is a certificate that a call is about to revoke, hold, release
// or supersede, as it stands before that.
type Withdrawal struct {
	Record
	// Requester is the actor who asked for it, if it is pending and would be
	// superseded by a new request.
	Requester string
}

// A Guard may refuse a [Withdrawal], and with it the call or the request. It is
// asked within the transaction, perhaps more than once, and must not use the PKI.
type Guard func(Withdrawal) *Refusal

type guardKey struct{}

// WithGuard subjects the calls that get the context to a guard. That is how a
// server applies its callers' rights to certificates which they do not name.
func WithGuard(ctx context.Context, guard Guard) context.Context {
	return context.WithValue(ctx, guardKey{}, guard)
}

func guardOf(ctx context.Context) Guard {
	guard, _ := ctx.Value(guardKey{}).(Guard)
	return guard
}

func (g Guard) ask(r *store.Certificate, requester string, now time.Time) error {
	if g == nil {
		return nil
	}
	if refusal := g(Withdrawal{view(r, nil, now), requester}); refusal != nil {
		return refusal
	}
	return nil
}

// loadRequesters notes who asked for the pending certificates that guarded jobs
// could supersede.
func loadRequesters(l *ledger, tx *store.Tx, jobs []*job) error {
	for _, j := range jobs {
		if j.guard == nil {
			continue
		}
		for _, r := range l.byTitle[j.holder.Title] {
			if r.State != store.Pending || l.requesters[r] != "" {
				continue
			}
			history, err := tx.History(r.ID)
			if err != nil {
				return err
			}
			if len(history) > 0 {
				l.requesters[r] = history[0].Actor
			}
		}
	}
	return nil
}
