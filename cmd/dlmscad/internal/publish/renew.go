package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/store"
)

const (
	actor      = "dlmscad"
	checkEvery = time.Second
	// afterFault spares the log, and an HSM that counts wrong PINs.
	afterFault = time.Minute
	// Signing holds the store's lock, so a long list gets a tenth of the time at most.
	restFactor = 9
)

// Start opens the Sub-CAs' keys and signs the CRLs that are due.
func (p *Publisher) Start(ctx context.Context) error {
	err := p.OpenKeys(ctx)
	if err == nil {
		p.tend(ctx, p.Known(), map[string]time.Time{})
	}
	return err
}

// OpenKeys opens the Sub-CAs' keys. One that is not on this machine is no
// error, while another CA can issue.
func (p *Publisher) OpenKeys(ctx context.Context) error {
	cas, err := p.Refresh(ctx)
	if err != nil {
		return err
	}
	var absent error
	for _, c := range cas {
		if !c.signsHere() {
			continue
		}
		if err := p.pki.OpenKey(ctx, c.Name); errors.Is(err, fs.ErrNotExist) {
			absent = err
			p.faults.Store(c.Name, err)
		} else if err != nil {
			return err
		}
	}
	if err := p.CanIssue(); err != nil {
		return cmp.Or(absent, err)
	}
	return nil
}

// CanIssue says why no Sub-CA could issue, as far as the last look showed.
func (p *Publisher) CanIssue() error {
	for _, c := range p.Known() {
		if c.signsHere() && c.Status == store.Active && p.Fault(c.Name) == nil {
			return nil
		}
	}
	return errors.New("the PKI has no active Sub-CA whose key can be used")
}

// Fault returns why a CA failed at its last try to open its key or sign a CRL.
func (p *Publisher) Fault(name string) error {
	value, _ := p.faults.Load(name)
	err, _ := value.(error)
	return err
}

// Run renews CRLs until the context ends. It sees in the store what any process
// or replica has revoked, and takes up the CAs that a rollover adds.
func (p *Publisher) Run(ctx context.Context) {
	restUntil, away := map[string]time.Time{}, false
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(checkEvery):
		}
		cas, err := p.Refresh(ctx)
		switch {
		case err == nil && away:
			p.log.Info("the store is back")
		case err != nil && !away && ctx.Err() == nil:
			p.log.Error("the store is away", "error", err)
		}
		if away = err != nil; !away {
			p.tend(ctx, cas, restUntil)
		}
	}
}

func (p *Publisher) tend(ctx context.Context, cas []CA, restUntil map[string]time.Time) {
	for _, c := range cas {
		if started := time.Now(); c.signsHere() && started.After(restUntil[c.Name]) {
			switch err := p.renew(ctx, c); {
			case err == nil:
				p.faults.Delete(c.Name)
				restUntil[c.Name] = time.Now().Add(restFactor * time.Since(started))
			case !web.IsPassing(err):
				p.faults.Store(c.Name, err)
				restUntil[c.Name] = time.Now().Add(afterFault)
				p.log.Error("a CA cannot sign", "ca", c.Name, "error", err)
			}
		}
	}
	cas, _ = p.Refresh(ctx)
	for _, c := range cas {
		if c.CRL.Number != nil {
			_, _ = p.newest(ctx, c) // in memory before it is needed; a failure is tried again
		}
	}
}

func (p *Publisher) renew(ctx context.Context, c CA) error {
	if err := p.pki.OpenKey(ctx, c.Name); err != nil || !p.due(c) {
		return err
	}
	made, err := p.pki.SignCRL(ca.WithActor(ctx, actor), ca.CRLOptions{CA: c.Name, Validity: p.validity})
	if err != nil {
		return err
	}
	number, _ := made.List.Number()
	p.log.Info("signed a CRL", "ca", c.Name, "number", fmt.Sprint(number), "entries", made.List.Len(), "next_update", made.List.NextUpdate())
	return nil
}

// due is true after a revocation, and once a third of a list's time is over,
// which leaves two thirds in which to mend a server that is down.
func (p *Publisher) due(c CA) bool {
	now := p.now()
	if now.After(c.Certificate.NotAfter()) {
		return false
	}
	life := min(c.CRL.NextUpdate.Sub(c.CRL.ThisUpdate), p.validity)
	return c.CRL.Number == nil || c.CRLOutdated || now.After(c.CRL.ThisUpdate.Add(life/3))
}
