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

	maxAddresses = 100_000 // further addresses share one count
)

// ErrTooManyFailures replaces [ErrCredentials] once the client's address is over
// the limit.
var ErrTooManyFailures = hint.With(errors.New("too many failed logins from this address"), "check the token, and try again in a minute")

// A limiter counts failed logins. It never blocks valid credentials, because all
// the stations of a factory may share an address with one whose token is outdated.
// That is safe: a token of 256 bits cannot be guessed at any rate.
type limiter struct {
	mu       sync.Mutex
	failures map[netip.Prefix]failureCount
	pruned   time.Time
}

type failureCount struct {
	count int
	since time.Time
}

// Network returns what counts as one client: an IPv4 address, or an IPv6 /64.
func Network(address string) netip.Prefix {
	parsed, _ := netip.ParseAddrPort(address)
	addr := parsed.Addr().Unmap()
	network, _ := addr.Prefix(min(addr.BitLen(), 64))
	return network
}

// failuresOf returns an address's key and its failures in the current window.
func (l *limiter) failuresOf(address string, now time.Time) (netip.Prefix, failureCount) {
	if now.Sub(l.pruned) > FailureWindow {
		maps.DeleteFunc(l.failures, func(_ netip.Prefix, t failureCount) bool { return now.Sub(t.since) > FailureWindow })
		l.pruned = now
	}
	key := Network(address)
	if _, known := l.failures[key]; !known && len(l.failures) >= maxAddresses {
		key = netip.Prefix{}
	}
	if t := l.failures[key]; now.Sub(t.since) <= FailureWindow {
		return key, t
	}
	return key, failureCount{since: now}
}

func (t *Table) isOverLimit(address string) bool {
	t.limiter.mu.Lock()
	defer t.limiter.mu.Unlock()
	_, failureCount := t.limiter.failuresOf(address, t.now())
	return failureCount.count == MaxFailures
}

// CountFailure counts a failed login. It returns [ErrTooManyFailures] if the
// address is over the limit.
func (t *Table) CountFailure(address string) error {
	t.limiter.mu.Lock()
	defer t.limiter.mu.Unlock()
	if t.limiter.failures == nil {
		t.limiter.failures = map[netip.Prefix]failureCount{}
	}
	key, failureCount := t.limiter.failuresOf(address, t.now())
	if failureCount.count == MaxFailures {
		return ErrTooManyFailures
	}
	failureCount.count++
	t.limiter.failures[key] = failureCount
	return nil
}
