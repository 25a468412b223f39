package ca

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/store"
)

// probeLimit is how long the store or a key has to answer a probe.
const probeLimit = 10 * time.Second

// Probe tests that the store accepts writes, and that the Sub-CAs'
// keys can be used. It changes nothing, and takes up to ten
// seconds. [PKI.Health] and [PKI.CAs] report what it found until it runs again.
// It returns an error only if the CAs cannot be read.
//
// With [Options.Online] it opens the keys. Otherwise it asks for no passphrase
// or PIN: it only looks for the keys' HSM tokens, and it does not require that
// this user may write to the store.
func (p *PKI) Probe(ctx context.Context) error {
	cas, err := p.hierarchy(ctx)
	if err != nil {
		return err
	}
	var all sync.WaitGroup
	all.Go(func() { p.probes.store.run(ctx, p.probeStore) })
	for _, a := range cas.All {
		// A root's key is expected to be locked away.
		if !a.IsRoot() && p.keyring.CheckMayOpenKey(a) == nil {
			all.Go(func() {
				p.probes.keyOf(a).run(ctx, func(ctx context.Context) error { return p.keyring.Probe(ctx, a) })
			})
		}
	}
	all.Wait()
	return ctx.Err()
}

// probeStore commits an empty transaction, which needs all that a real one
// does: the writers' lock, a writable database, and any synchronous standby.
func (p *PKI) probeStore(ctx context.Context) error {
	if storedriver.Scheme(p.store.String()) == "" {
		return p.probeFileStore(ctx)
	}
	err := p.store.Update(ctx, changeNothing)
	if p.opts.Online || errors.Is(err, store.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return nil // a monitoring account may lack the permission to write
}

// probeFileStore makes several short attempts. A writer that waits for the file,
// as during a backup, also blocks this process's readers.
func (p *PKI) probeFileStore(ctx context.Context) error {
	const attemptLimit = 200 * time.Millisecond
	if !p.opts.Online {
		return nil // the folder may be read-only on purpose
	}
	for {
		attempt, cancel := context.WithTimeout(ctx, attemptLimit)
		err := p.store.Update(attempt, changeNothing)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(4 * attemptLimit):
		}
	}
}

func changeNothing(*store.Tx) error { return nil }

// probeSet holds the results of the last [PKI.Probe].
type probeSet struct {
	store probe
	keys  sync.Map // CA's name → *probe

	expiring atomic.Pointer[expiryCount] // see [HealthOptions.LastCount]
}

func (s *probeSet) keyOf(a *hierarchy.Authority) *probe {
	value, _ := s.keys.LoadOrStore(a.Name, &probe{})
	return value.(*probe)
}

// A probe is one repeated test, and its last result.
type probe struct {
	mu      sync.Mutex
	running bool
	err     error
}

var errProbeTimeout = fmt.Errorf("there was no answer within %v", probeLimit)

// run waits for test for probeLimit at most. A call into an HSM cannot be
// interrupted, so no new test starts while an earlier one hangs.
func (p *probe) run(ctx context.Context, test func(context.Context) error) {
	if started := p.start(); !started {
		return
	}
	limited, cancel := context.WithTimeout(ctx, probeLimit)
	defer cancel()
	done := make(chan error, 1)
	go func() {
		err := test(limited)
		p.mu.Lock()
		p.running = false
		p.mu.Unlock()
		done <- err
	}()
	var err error
	select {
	case err = <-done:
	case <-limited.Done():
		err = limited.Err()
	}
	if ctx.Err() != nil {
		return // The caller cancelled, so the test has no result.
	}
	if errors.Is(err, context.DeadlineExceeded) {
		err = errProbeTimeout
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.err = err
}

func (p *probe) start() (started bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	started = !p.running
	p.running = true
	return started
}

func (p *probe) result() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.err
}
