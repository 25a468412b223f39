package ca

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/store"
)

const (
	defaultExpiryWindow = 30 * 24 * time.Hour
	maxSoonest          = 20
)

// A dueRule says which of the certificates that expire within a window need
// attention. The zero rule selects them all.
type dueRule struct {
	// shortLived is the longest validity of a certificate that is due only in its last
	// quarter. Clients that renew automatically, such as step, do so after two thirds.
	shortLived time.Duration
}

var (
	// In the default window, no certificate is due before its last quarter.
	dueInDefaultWindow = dueRule{shortLived: 4 * defaultExpiryWindow}
	// A chosen window is exact, except for certificates that are always in the default one.
	dueInChosenWindow = dueRule{shortLived: defaultExpiryWindow}
)

// dueWindow returns the end of the window and its rule. A zero end selects the default.
func dueWindow(end, now time.Time) (time.Time, dueRule) {
	if end.IsZero() {
		return now.Add(defaultExpiryWindow), dueInDefaultWindow
	}
	return end, dueInChosenWindow
}

func (rule dueRule) selects(r *store.Certificate, now time.Time) bool {
	start := r.NotBefore
	if !r.Adopted && r.Recorded.After(start) { // Backdating does not count.
		start = r.Recorded
	}
	validity := r.NotAfter.Sub(start)
	return rule == dueRule{} || validity > rule.shortLived || r.NotAfter.Sub(now) <= validity/4
}

// An expiryCount describes the certificates that are due and not renewed.
type expiryCount struct {
	before  time.Time
	count   int
	soonest []*store.Certificate
}

// countExpiring reads only the valid certificates that expire within the window.
func (p *PKI) countExpiring(ctx context.Context, within time.Duration) (*expiryCount, error) {
	now := p.now()
	var end time.Time
	if within != 0 {
		end = now.Add(within)
	}
	end, rule := dueWindow(end, now)
	c := &expiryCount{before: end}
	err := p.eachDue(ctx, Query{ExpiresBefore: end}, rule, func(due []*store.Certificate) error {
		c.count += len(due)
		c.soonest = append(c.soonest, due...)
		slices.SortStableFunc(c.soonest, func(a, b *store.Certificate) int { return a.NotAfter.Compare(b.NotAfter) })
		c.soonest = slices.Clone(c.soonest[:min(len(c.soonest), maxSoonest)])
		return nil
	})
	return c, err
}

// expiring returns the count that the options ask for.
func (p *PKI) expiring(ctx context.Context, opts HealthOptions) (*expiryCount, error) {
	switch {
	case opts.OnlyCAs:
		return &expiryCount{}, nil
	case opts.LastCount:
		return cmp.Or(p.probes.expiring.Load(), &expiryCount{}), nil
	}
	c, err := p.countExpiring(ctx, opts.Within)
	if err == nil && opts.Within == 0 {
		p.probes.expiring.Store(c)
	}
	return c, err
}
