package ca

import (
	"context"
	"crypto/sha256"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A Renewal is the outcome for one certificate of [PKI.RenewDue].
type Renewal struct {
	Old Record
	Outcome
}

// RenewDue renews the valid certificates that q selects, and yields each outcome
// once it is on disk. It needs q.ExpiresBefore or opts.Due. It stops at the first
// error that is not a refusal.
//
// It can be repeated. It skips the PKI's own CAs and OCSP responders, a certificate whose key
// has another that expires later, and a renewed one in the first half of its validity.
func (p *PKI) RenewDue(ctx context.Context, q Query, opts RenewOptions) iter.Seq2[Renewal, error] {
	return func(yield func(Renewal, error) bool) {
		q := q
		var rule dueRule
		if opts.Due {
			q.ExpiresBefore, rule = dueWindow(q.ExpiresBefore, p.now())
		}
		if q.ExpiresBefore.IsZero() {
			yield(Renewal{}, refusal.New(BadRequest, "a renewal in bulk needs the time before which the certificates expire"))
			return
		}
		errStopped := errors.New("stopped")
		originals := templateCache{}
		err := p.eachDue(ctx, q, rule, func(due []*store.Certificate) error {
			jobs, err := p.newRenewalJobs(ctx, due, opts.Template, originals)
			if err != nil {
				return err
			}
			p.prepareInBulk(ctx, jobs)
			p.commit(ctx, jobs, nil)
			for i, j := range jobs {
				refused, ok := errors.AsType[*Refusal](j.err)
				if j.err != nil && !ok {
					return j.err
				}
				if !yield(Renewal{toRecord(due[i], j.Previous, p.now()), Outcome{Issued: j.issued, Refusal: refused}}, nil) {
					return errStopped
				}
			}
			return nil
		})
		if err != nil && !errors.Is(err, errStopped) {
			yield(Renewal{}, err)
		}
	}
}

// A templateCache parses each template only once.
type templateCache map[templateID]*templates.Template

type templateID struct {
	name   string
	digest [sha256.Size]byte
}

func (c templateCache) get(tx *store.Tx, r *store.Certificate) (t *templates.Template, err error) {
	id := templateID{r.Template, r.TemplateDigest}
	if c[id] == nil {
		c[id], err = records.TemplateOf(tx, r)
	}
	return c[id], err
}

func (p *PKI) newRenewalJobs(ctx context.Context, due []*store.Certificate, t *templates.Template, originals templateCache) (jobs []*job, err error) {
	err = p.store.View(ctx, func(tx *store.Tx) error {
		cas, err := p.reader.Read(tx)
		if err != nil {
			return err
		}
		for _, r := range due {
			j := p.newRenewalJob(ctx, r, Selector{}, t, func() (*templates.Template, error) { return originals.get(tx, r) })
			switch issuer := cas.Find(r.CA).Current(); {
			case j.err != nil:
			case j.Previous.IsCA():
				j.err = refusal.Suggest(refusal.New(BadRequest, "a CA's certificate is not renewed in bulk"), hint.RenewOne, r.Serial)
			case issuer.Cert != nil && !issuer.Cert.NotAfter().After(r.NotAfter):
				j.err = refusal.WithFix(refusal.New(Outlasts, "CA %q expires no later than the certificate does", issuer.Name), "renew that CA, or roll it over")
			}
			jobs = append(jobs, j)
		}
		return nil
	})
	return jobs, err
}

// eachDue visits, a page at a time, the certificates that need renewing.
func (p *PKI) eachDue(ctx context.Context, q Query, rule dueRule, visit func([]*store.Certificate) error) error {
	now := p.now()
	expiring := 0
	var own []keys.Fingerprint
	var cas *hierarchy.Hierarchy
	err := p.store.View(ctx, func(tx *store.Tx) (err error) {
		cas, err = p.reader.Read(tx)
		if err != nil {
			return err
		}
		for _, a := range cas.Where(func(a *hierarchy.Authority) bool { return a.Key != nil }) {
			own = append(own, a.Key.Fingerprint())
		}
		days, err := tx.Expiring(now, q.ExpiresBefore)
		expiring = len(days)
		return err
	})
	if err != nil {
		return err
	}
	if err := p.checkCAName(ctx, q.CA); err != nil {
		return err
	}
	if expiring == 0 {
		return nil // The counts show that no record needs to be read.
	}

	const pageSize = 512
	var page []*store.Certificate
	flush := func() error {
		due, err := p.unrenewed(ctx, page, now)
		page = nil
		if err != nil || len(due) == 0 {
			return err
		}
		return visit(due)
	}
	q.Status = Valid
	query := q.storeQuery(now)
	query.Newest = false
	query.After = 0
	query.Limit = 0
	err = p.store.EachCertificate(ctx, query, func(r *store.Certificate) error {
		renewedElsewhere := r.Profile == profiles.OCSPResponder || r.HasTitle && cas.IsExternal(r.CA)
		if slices.Contains(own, r.Key) || renewedElsewhere || !rule.selects(r, now) {
			return nil
		}
		page = append(page, r)
		if len(page) < pageSize {
			return nil
		}
		return flush()
	})
	if err != nil {
		return err
	}
	return flush()
}

// unrenewed removes from page the certificates that [PKI.RenewDue] skips because
// of another certificate of their key.
func (p *PKI) unrenewed(ctx context.Context, page []*store.Certificate, now time.Time) (due []*store.Certificate, err error) {
	var held map[keys.Fingerprint][]*store.Certificate
	err = p.store.View(ctx, func(tx *store.Tx) (err error) {
		fingerprints := xslices.Map(page, func(r *store.Certificate) keys.Fingerprint { return r.Key })
		held, err = tx.ByKeys(slices.DeleteFunc(fingerprints, func(f keys.Fingerprint) bool { return f == keys.Fingerprint{} })...)
		return err
	})
	return slices.DeleteFunc(page, func(r *store.Certificate) bool {
		inFirstHalf := now.Unix() < (r.NotBefore.Unix()+r.NotAfter.Unix())/2
		return slices.ContainsFunc(held[r.Key], func(other *store.Certificate) bool {
			return other.State == store.Valid && (other.ID > r.ID || other.NotAfter.After(r.NotAfter)) || other.ID < r.ID && inFirstHalf
		})
	}), err
}
