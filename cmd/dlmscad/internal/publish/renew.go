package publish

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
)

const (
	actor      = "dlmscad"
	checkEvery = time.Second
	// pauseAfterFault is the pause after a failure that will probably repeat.
	pauseAfterFault = time.Minute
	// Signing a large CRL takes a core and much memory, so it may take at most a tenth of the time.
	pauseFactor = 9
	// pauseAfterFutureCRL is the pause between two replacements of a CRL that is dated in
	// the future. Replicas whose clocks differ would otherwise sign in turn without end.
	pauseAfterFutureCRL = 10 * time.Minute
)

// Start opens the Sub-CAs' keys and signs the CRLs that are due.
func (p *Publisher) Start(ctx context.Context) error {
	if err := p.OpenKeys(ctx); err != nil {
		return err
	}
	if err := p.pki.Probe(ctx); err != nil {
		return err
	}
	cas, err := p.Refresh(ctx)
	if err != nil {
		return err
	}
	p.renewDueCRLs(ctx, cas, map[string]time.Time{})
	return nil
}

// OpenKeys opens the Sub-CAs' keys. While one CA can issue, it is no error that
// another's key is not on this machine, or that the key of a CA which no longer
// issues cannot be opened. The engine's health report shows those.
func (p *Publisher) OpenKeys(ctx context.Context) error {
	cas, err := p.Refresh(ctx)
	if err != nil {
		return err
	}
	// The issuing CAs come last, because a successor's key is later tried with
	// the last passphrase that was given.
	var others, issuing []ca.Info
	for _, c := range cas {
		if c.CanIssue {
			issuing = append(issuing, c)
		} else {
			others = append(others, c)
		}
	}
	var tolerated error
	opened := false
	for _, c := range slices.Concat(others, issuing) {
		err := p.pki.OpenKey(ctx, c.Name)
		_, refused := errors.AsType[*ca.Refusal](err)
		switch {
		case err == nil:
			opened = opened || c.CanIssue
		case refused: // a root, or another company's CA
		case ctx.Err() != nil:
			return err
		case !c.CanIssue || errors.Is(err, fs.ErrNotExist):
			tolerated = err
		case errors.Is(err, keys.ErrPassphrase):
			return hint.With(err, "%s; if the passphrase is lost, replace the CA with dlmsca ca rollover %s", cli.Hint(err), c.Name)
		default:
			return err
		}
	}
	if opened {
		return nil
	}
	return tolerated // without an issuing CA, there may still be CRLs to serve
}

// Fault returns why a CA's last attempt to sign a CRL failed.
func (p *Publisher) Fault(name string) error {
	value, _ := p.faults.Load(name)
	err, _ := value.(error)
	return err
}

func (p *Publisher) noteFault(name string, err error) {
	before, _ := p.faults.Swap(name, err)
	if fmt.Sprint(before) != err.Error() {
		p.log.Error("a CA could not sign its CRL", "ca", name, "error", err)
	}
}

// Run renews CRLs until the context ends. It sees in the store what any process
// or replica has revoked, and also serves the CAs that a rollover adds.
func (p *Publisher) Run(ctx context.Context) {
	pausedUntil := map[string]time.Time{}
	unavailable := false
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(checkEvery):
		}
		cas, err := p.Refresh(ctx)
		switch {
		case err == nil && unavailable:
			p.log.Info("the store is available again")
		case err != nil && !unavailable && ctx.Err() == nil:
			p.log.Error("the store is unavailable", "error", err)
		}
		unavailable = err != nil
		if !unavailable {
			p.renewDueCRLs(ctx, cas, pausedUntil)
		}
	}
}

func (p *Publisher) renewDueCRLs(ctx context.Context, cas []ca.Info, pausedUntil map[string]time.Time) {
	for _, c := range cas {
		if !c.CanSignCRL {
			// The engine reports why. Once it can, the CRL is signed at once.
			p.faults.Delete(c.Name)
			delete(pausedUntil, c.Name)
			continue
		}
		started := time.Now()
		if started.Before(pausedUntil[c.Name]) {
			continue
		}
		err := p.renew(ctx, c)
		switch {
		case err == nil:
			p.faults.Delete(c.Name)
			pausedUntil[c.Name] = time.Now().Add(pauseFactor * time.Since(started))
		case !web.IsTransient(err):
			p.noteFault(c.Name, err)
			pausedUntil[c.Name] = time.Now().Add(pauseAfterFault)
		}
	}
	cas, _ = p.Refresh(ctx)
	for _, c := range cas {
		if c.CRL != nil {
			_, _ = p.newest(ctx, c) // fills the cache; after a failure, the next round tries again
		}
	}
}

func (p *Publisher) renew(ctx context.Context, c ca.Info) error {
	if !p.isDue(c) {
		return nil
	}
	options := p.options
	options.CA = c.Name
	result, err := p.pki.SignCRL(ca.WithActor(ctx, actor), options)
	if err != nil {
		return err
	}
	if c.CRL != nil && c.CRL.InFuture(result.List.ThisUpdate()) {
		p.replacedFuture.Store(c.Name, time.Now())
	}
	for _, warning := range result.Warnings {
		p.log.Warn(cli.Reword(warning), "ca", c.Name)
	}
	number, _ := result.List.Number()
	p.log.Info("signed a CRL", "ca", c.Name, "number", fmt.Sprint(number), "entries", result.List.Len(), "next_update", result.List.NextUpdate())
	return nil
}

// isDue is true after a revocation, for a CRL that is dated in the future, and once
// a third of a CRL's validity is over, which leaves time to fix a server that is down.
func (p *Publisher) isDue(c ca.Info) bool {
	now := p.now()
	if c.CRL == nil || c.CRLOutdated {
		return true
	}
	if c.CRL.InFuture(now) {
		last, replaced := p.replacedFuture.Load(c.Name)
		return !replaced || time.Since(last.(time.Time)) > pauseAfterFutureCRL
	}
	life := min(c.CRL.NextUpdate.Sub(c.CRL.ThisUpdate), p.options.Validity)
	return now.After(c.CRL.ThisUpdate.Add(life / 3))
}
