package shipment

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// validateSigner returns the CAs above a signer, its trust anchor last.
func validateSigner(signer *cert.Certificate, options chain.Options) ([]*cert.Certificate, error) {
	if signer.IsCA() || !signer.KeyUsage().Has(cert.DigitalSignature) {
		return nil, refusef("the signer %s must be an end entity whose key usage is digitalSignature, such as a client's datasign certificate", describe(signer))
	}
	verdict, err := profiles.Verify(signer, profiles.VerifyOptions{Chain: options})
	if err != nil {
		return nil, refusef("the signer is not valid: %w", err)
	}
	return casOf(verdict), nil
}

func casOf(verdict *profiles.Verdict) []*cert.Certificate {
	var cas []*cert.Certificate
	for _, link := range verdict.Path[1:] {
		cas = append(cas, link.Certificate)
	}
	return cas
}

// A validation checks the certificates of a file's meters.
type validation struct {
	options  chain.Options
	progress func(done, total int)

	mu      sync.Mutex
	done    int
	cas     []*cert.Certificate // those on the valid paths
	holders map[keys.Fingerprint]systitle.Title
}

// run checks every meter, on all cores.
func (v *validation) run(ctx context.Context, meters []*fileMeter) error {
	v.holders = map[keys.Fingerprint]systitle.Title{}
	problems := make([]*vault.MeterError, len(meters))
	var group errgroup.Group
	group.SetLimit(runtime.GOMAXPROCS(0))
	for i, m := range meters {
		if ctx.Err() != nil {
			break
		}
		group.Go(func() error {
			if err := v.checkMeter(m); err != nil {
				problems[i] = &vault.MeterError{Title: m.title, Err: err}
			}
			v.advance(len(meters))
			return nil
		})
	}
	_ = group.Wait() // problems holds the errors
	if err := ctx.Err(); err != nil {
		return err
	}
	problems = slices.DeleteFunc(problems, func(problem *vault.MeterError) bool { return problem == nil })
	if len(problems) > 0 {
		return vault.Refusal(problems)
	}
	return nil
}

func (v *validation) advance(total int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.done++
	if v.progress != nil {
		v.progress(v.done, total)
	}
}

func (v *validation) checkMeter(m *fileMeter) error {
	if len(m.certificates) == 0 {
		return errors.New("it has no certificate")
	}
	for i, der := range m.certificates {
		if slices.ContainsFunc(m.certificates[:i], func(other []byte) bool { return slices.Equal(other, der) }) {
			return errors.New("one of its certificates is repeated")
		}
		c, err := cert.Parse(der)
		if err != nil {
			return err
		}
		verdict, err := profiles.Verify(c, profiles.VerifyOptions{Chain: v.options, Title: &m.title})
		if err != nil {
			return err
		}
		key, err := c.PublicKey()
		if err != nil {
			return err
		}
		if err := v.note(m.title, key.Fingerprint(), casOf(verdict)); err != nil {
			return err
		}
	}
	return nil
}

// note records a valid certificate, and refuses a key that two meters share.
func (v *validation) note(title systitle.Title, key keys.Fingerprint, cas []*cert.Certificate) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if other, seen := v.holders[key]; seen && other != title {
		return fmt.Errorf("it has the same public key as meter %v", other)
	}
	v.holders[key] = title
	v.cas = addNew(v.cas, cas...)
	return nil
}
