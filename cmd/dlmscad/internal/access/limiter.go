package access

import (
	"errors"
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// An address may fail to log in MaxFailures times within FailureWindow.
const (
	MaxFailures   = 10
	FailureWindow = time.Minute

	maxAddresses = 100_000 // beyond that, new ones share one count
)

// ErrTooManyFailures means that the credentials were not even looked at.
var ErrTooManyFailures = hint.With(errors.New("too many failed logins from this address"), "check the token, and try again in a minute")

// A limiter counts failed logins. Tokens that have worked get past it, so that
// one misconfigured station does not stop the others behind its router.
type limiter struct {
	good sync.Map // hashes of tokens

	mu       sync.Mutex
	failures map[netip.Prefix]tally
	swept    time.Time
}

type tally struct {
	count int
	since time.Time
}

func (l *limiter) knows(hash string) bool {
	_, ok := l.good.Load(hash)
	return ok
}

func (l *limiter) remember(hash string) { l.good.LoadOrStore(hash, nil) }
func (l *limiter) forget(hash string)   { l.good.Delete(hash) }

// Network returns what counts as one client: an IPv4 address, or an IPv6 /64.
func Network(address string) netip.Prefix {
	parsed, _ := netip.ParseAddrPort(address)
	addr := parsed.Addr().Unmap()
	network, _ := addr.Prefix(min(addr.BitLen(), 64))
	return network
}

// tallyOf returns an address's key and its failures that still count.
func (l *limiter) tallyOf(address string, now time.Time) (netip.Prefix, tally) {
	if now.Sub(l.swept) > FailureWindow {
		maps.DeleteFunc(l.failures, func(_ netip.Prefix, t tally) bool { return now.Sub(t.since) > FailureWindow })
		l.swept = now
	}
	key := Network(address)
	if _, known := l.failures[key]; !known && len(l.failures) >= maxAddresses {
		key = netip.Prefix{}
	}
	if t := l.failures[key]; now.Sub(t.since) <= FailureWindow {
		return key, t
	}
	return key, tally{since: now}
}

// CheckAddress returns [ErrTooManyFailures] if an address has to wait.
func (t *Table) CheckAddress(address string) error {
	t.limiter.mu.Lock()
	defer t.limiter.mu.Unlock()
	if _, tally := t.limiter.tallyOf(address, t.now()); tally.count >= MaxFailures {
		return ErrTooManyFailures
	}
	return nil
}

// NoteFailure counts bad credentials that were checked outside [Table.Login].
func (t *Table) NoteFailure(address string) {
	t.limiter.mu.Lock()
	defer t.limiter.mu.Unlock()
	if t.limiter.failures == nil {
		t.limiter.failures = map[netip.Prefix]tally{}
	}
	key, tally := t.limiter.tallyOf(address, t.now())
	tally.count++
	t.limiter.failures[key] = tally
}
