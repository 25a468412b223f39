package publish

import (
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
	// afterFault spares an HSM that has trouble.
	afterFault = time.Minute
	// Signing holds the store's lock, so a long list gets a tenth of the time at most.
	restFactor = 9
)

func signsHere(c ca.Info) bool {
	return !c.Root && (c.State == store.Active || c.State == store.Retired)
}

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
		if !signsHere(c) {
			continue
		}
		if err := p.pki.OpenKey(ctx, c.Name); errors.Is(err, fs.ErrNotExist) {
			absent = err
			p.noteFault(c.Name, err)
		} else if err != nil {
			return err
		}
	}
	if p.CanIssue() != nil {
		return absent // without an issuing CA, there may still be CRLs to serve
	}
	return nil
}

// CanIssue says why no Sub-CA could issue, as far as the last look showed.
func (p *Publisher) CanIssue() error {
	for _, c := range p.Known() {
		if signsHere(c) && c.State == store.Active && c.Revocation == nil && p.Fault(c.Name) == nil {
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

func (p *Publisher) noteFault(name string, err error) {
	if before, _ := p.faults.Swap(name, err); fmt.Sprint(before) != err.Error() {
		p.log.Error("a CA cannot sign", "ca", name, "error", err)
	}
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

func (p *Publisher) tend(ctx context.Context, cas []ca.Info, restUntil map[string]time.Time) {
	for _, c := range cas {
		if started := time.Now(); signsHere(c) && started.After(restUntil[c.Name]) {
			switch err := p.renew(ctx, c); {
			case err == nil:
				p.faults.Delete(c.Name)
				restUntil[c.Name] = time.Now().Add(restFactor * time.Since(started))
			case !web.IsPassing(err):
				p.noteFault(c.Name, err)
				restUntil[c.Name] = time.Now().Add(afterFault)
			}
		}
	}
	cas, _ = p.Refresh(ctx)
	for _, c := range cas {
		if c.CRL != nil {
			_, _ = p.newest(ctx, c) // in memory before it is needed; a failure is tried again
		}
	}
}

func (p *Publisher) renew(ctx context.Context, c ca.Info) error {
	if err := p.pki.OpenKey(ctx, c.Name); err != nil || !p.due(c) {
		return err
	}
	made, err := p.pki.SignCRL(ca.WithActor(ctx, actor), ca.CRLOptions{CA: c.Name, Validity: p.validity})
	if err != nil {
		return err
	}
	for _, warning := range made.Warnings {
		p.log.Warn(warning, "ca", c.Name)
	}
	number, _ := made.List.Number()
	p.log.Info("signed a CRL", "ca", c.Name, "number", fmt.Sprint(number), "entries", made.List.Len(), "next_update", made.List.NextUpdate())
	return nil
}

// due is true after a revocation, and once a third of a list's time is over,
// which leaves two thirds in which to mend a server that is down.
func (p *Publisher) due(c ca.Info) bool {
	now := p.now()
	switch {
	case now.After(c.NotAfter):
		return false
	case c.CRL == nil || c.CRLOutdated:
		return true
	}
	life := min(c.CRL.NextUpdate.Sub(c.CRL.ThisUpdate), p.validity)
	return now.After(c.CRL.ThisUpdate.Add(life / 3))
}
