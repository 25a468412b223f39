package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// HealthOptions says how far ahead to look. It may be left zero.
type HealthOptions struct {
	// CAWithin is for the CAs' own certificates. The default is a year, or
	// Within if that is longer.
	CAWithin time.Duration
	// CRLWithin is for each CRL's next update. The default is a quarter of
	// that CRL's validity.
	CRLWithin time.Duration
	// Within is for all other certificates. The default is 30 days, or the last
	// quarter of a certificate's validity if that is shorter. A certificate that is
	// valid for 30 days or less is reported only in its last quarter, whatever Within is.
	Within time.Duration
	// OnlyCAs skips those certificates, so that their records are not read.
	OnlyCAs bool
	// LastCount reads no records either. It reports those certificates as this PKI
	// last found them with the default Within. A server counts in the background.
	LastCount bool
}

// Health lists what needs an operator's attention.
type Health struct {
	CAs []Info `json:"cas"`
	// Expiring counts the certificates that [PKI.RenewDue] would renew with
	// [RenewOptions.Due]. Soonest holds the first 20 to expire.
	Expiring int      `json:"expiring"`
	Soonest  []Record `json:"soonest"`
	// Problems is empty if all is well.
	Problems []Problem `json:"problems"`
}

// A ProblemKind is the kind of a [Problem]. Later versions may add more.
type ProblemKind string

// The kinds of problem.
const (
	CAExpiry          ProblemKind = "ca-expiry"          // a CA's certificate expires soon, or has expired and is needed
	CARevoked         ProblemKind = "ca-revoked"         // a revocation has left no Sub-CA that issues
	CAUnfinished      ProblemKind = "ca-unfinished"      // an adoption was interrupted
	NoSubCA           ProblemKind = "no-sub-ca"          // an online PKI has no active Sub-CA
	KeyUnavailable    ProblemKind = "key-unavailable"    // a Sub-CA's key failed the last probe
	StoreUnwritable   ProblemKind = "store-unwritable"   // the store failed the last probe
	CRLDue            ProblemKind = "crl-due"            // a CRL is stale, or soon will be
	CRLInFuture       ProblemKind = "crl-in-future"      // a CRL is dated in the future
	CRLOutdated       ProblemKind = "crl-outdated"       // there are changes that no CRL shows yet
	CertificateExpiry ProblemKind = "certificate-expiry" // other certificates expire soon and are not renewed
)

// A Problem is one thing that needs attention.
type Problem struct {
	Kind    ProblemKind `json:"kind"`
	CA      string      `json:"ca,omitempty"`
	Message string      `json:"message"`
	Fix     string      `json:"hint"`
	// Err is the cause of a failed probe. Unlike Message, it may name files and
	// hosts, so it is not for the public.
	Err error `json:"-"`
}

// CheckReady returns nil if a request could be served: the store takes writes,
// and a CA can issue. Its error names no file or host.
func (h *Health) CheckReady() error {
	for _, problem := range h.Problems {
		if problem.Kind == StoreUnwritable {
			return errors.New(problem.Message)
		}
	}
	if !slices.ContainsFunc(h.CAs, func(c Info) bool { return c.CanIssue }) {
		return errors.New("the PKI has no active Sub-CA that is valid and whose key can be used")
	}
	return nil
}

// Health looks for what has expired or soon will, and reports what the last
// [PKI.Probe] found. It opens no key, and reads only the certificates that
// are about to expire.
func (p *PKI) Health(ctx context.Context, opts HealthOptions) (*Health, error) {
	const day = 24 * time.Hour
	cas, err := p.hierarchy(ctx)
	if err != nil {
		return nil, err
	}
	h := &Health{CAs: []Info{}, Soonest: []Record{}, Problems: []Problem{}}
	now := p.now()
	opts.CAWithin = cmp.Or(opts.CAWithin, max(opts.Within, 365*day))
	for _, a := range cas.All {
		info := p.info(cas, a)
		h.CAs = append(h.CAs, info)
		if h.checkCA(cas, a, now, opts.CAWithin) {
			h.checkKey(a, p.probes.keyOf(a).result())
			h.checkCRL(info, now, opts.CRLWithin)
		}
	}
	h.checkStore(p.probes.store.result())
	if p.opts.Online {
		h.checkHasSubCA()
	}
	expiring, err := p.expiring(ctx, opts)
	if err != nil {
		return nil, err
	}
	h.Expiring = expiring.count
	for _, r := range expiring.soonest {
		h.Soonest = append(h.Soonest, toRecord(r, nil, now))
	}
	if h.Expiring > 0 {
		fix := hint.RenewExpiring.Text()
		if opts.Within != 0 {
			fix = hint.RenewExpiringWithin.Text()
		}
		h.add(CertificateExpiry, "", fix,
			"certificates that expire by %s and are not renewed: %d", expiring.before.Format(time.DateOnly), h.Expiring)
	}
	return h, nil
}

func (h *Health) add(kind ProblemKind, name, fix, format string, args ...any) {
	h.Problems = append(h.Problems, Problem{Kind: kind, CA: name, Message: fmt.Sprintf(format, args...), Fix: fix})
}

func (h *Health) checkKey(a *hierarchy.Authority, probeErr error) {
	if probeErr == nil {
		return
	}
	fix := hint.CheckKeyOrRollOver.Text(a.Name)
	if a.State == store.Retired {
		fix = "check the key's file and passphrase, or its HSM and PIN; without the key, this retired CA gets no more CRLs"
	}
	h.Problems = append(h.Problems, Problem{
		Kind: KeyUnavailable, CA: a.Name, Message: fmt.Sprintf("CA %q cannot sign: its key is unavailable", a.Name), Fix: fix, Err: probeErr,
	})
}

func (h *Health) checkStore(probeErr error) {
	if probeErr == nil {
		return
	}
	h.Problems = append(h.Problems, Problem{
		Kind: StoreUnwritable, Message: "the store takes no writes", Err: probeErr,
		Fix: "check that the store is not read-only, that any synchronous standby is connected, and that no other process holds its lock",
	})
}

func (h *Health) checkHasSubCA() {
	if !slices.ContainsFunc(h.CAs, func(c Info) bool { return c.State == store.Active && !c.Root }) {
		h.add(NoSubCA, "", hint.AddSubCA.Text(), "the PKI has no active Sub-CA")
	}
}

// checkCA adds the CA's problems, and reports whether its CRL still matters. A CA
// is never removed, so one that is revoked or has expired is no longer reported
// once nothing needs it.
func (h *Health) checkCA(cas *hierarchy.Hierarchy, a *hierarchy.Authority, now time.Time, within time.Duration) bool {
	canIssue := func(a *hierarchy.Authority) bool { return a.State == store.Active && a.CheckNotRevoked() == nil }
	switch {
	case a.IsBeingAdopted():
		h.add(CAUnfinished, a.Name, hint.RepeatAdoption.Text(a.Name), "the adoption of CA %q was interrupted", a.Name)
		return false
	case a.Cert == nil:
		return false
	case a.CheckNotRevoked() != nil:
		if a.State == store.Active && len(cas.Where(func(a *hierarchy.Authority) bool { return canIssue(a) && !a.IsRoot() })) == 0 {
			h.add(CARevoked, a.Name, hint.RollOver.Text(a.Name), "CA %q or one above it is revoked or on hold, and no other Sub-CA issues", a.Name)
		}
		return false
	}
	needed := slices.ContainsFunc(cas.Where(canIssue), func(below *hierarchy.Authority) bool {
		for below != nil && below != a {
			below = below.ParentCA
		}
		return below == a
	})
	expiry := a.Cert.NotAfter()
	fix := hint.RenewOrRollOver.Text()
	if a.State == store.External || a.ParentCA != nil && a.ParentCA.State == store.External {
		fix = hint.RenewAtIssuer.Text()
	}
	switch {
	case now.After(expiry) && needed:
		h.add(CAExpiry, a.Name, fix, "CA %q expired on %s", a.Name, expiry.Format(time.DateOnly))
	case !now.After(expiry) && now.Add(within).After(expiry):
		h.add(CAExpiry, a.Name, fix, "CA %q expires on %s", a.Name, expiry.Format(time.DateOnly))
	}
	return !now.After(expiry)
}

func (h *Health) checkCRL(a Info, now time.Time, within time.Duration) {
	fix := hint.SignCRL.Text(a.Name)
	if a.State == store.External {
		fix = hint.ImportNextCRL.Text(a.Name)
	}
	if a.CRLOutdated {
		h.add(CRLOutdated, a.Name, fix, "CA %q has revocations or releases that no CRL shows yet", a.Name)
	}
	if a.CRL != nil && a.CRL.InFuture(now) {
		h.add(CRLInFuture, a.Name, "check the clocks; if this one is right: "+fix,
			"the CRL of CA %q is dated %s, which is in the future, so relying parties reject it", a.Name, a.CRL.ThisUpdate.Format(time.RFC3339))
	}
	if a.CRL == nil || a.CRL.NextUpdate.IsZero() {
		return
	}
	switch next := a.CRL.NextUpdate; {
	case now.After(next):
		h.add(CRLDue, a.Name, fix, "the CRL of CA %q is stale since %s", a.Name, next.Format(time.RFC3339))
	case now.Add(cmp.Or(within, next.Sub(a.CRL.ThisUpdate)/4)).After(next):
		h.add(CRLDue, a.Name, fix, "the next CRL of CA %q is due by %s", a.Name, next.Format(time.RFC3339))
	}
}
