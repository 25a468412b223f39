package ca

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// A chainImport adds CA certificates from outside to the hierarchy.
type chainImport struct {
	*caTx
	given    []*cert.Certificate // newest first
	recorded [][]byte            // the DER of those that have been recorded
	at       time.Time           // when paths must be valid

	// adopting accepts a revoked CA, which an import would refuse.
	adopting bool
	// trustedRoot, if set, names a new root, and the new CAs below a root are named after it.
	trustedRoot string
}

func newChainImport(tx *caTx, given []*cert.Certificate) *chainImport {
	return &chainImport{caTx: tx, given: slices.SortedStableFunc(slices.Values(given), records.NewerFirst), at: tx.p.now()}
}

// isOutdated reports whether a has a newer certificate in the place of c.
func isOutdated(a *hierarchy.Authority, c *cert.Certificate) bool {
	return records.ContainsDER(a.Earlier, c) || records.IsSelfIssued(c) == records.IsSelfIssued(a.Cert) && records.NewerFirst(a.Cert, c) < 0
}

// pathOf validates c up to a root that is given or known, without link certificates.
func (in *chainImport) pathOf(c *cert.Certificate) ([]*cert.Certificate, error) {
	pool := slices.DeleteFunc(slices.Clone(in.given), func(c *cert.Certificate) bool {
		a := in.WithKeyOf(c)
		return a != nil && a.Cert != nil && isOutdated(a, c)
	})
	for _, a := range in.Where(func(a *hierarchy.Authority) bool { return a.Cert != nil }) {
		pool = append(pool, a.Cert)
	}
	opts := chain.Options{Time: in.at}
	anchored := func(c *cert.Certificate) bool {
		return slices.ContainsFunc(opts.Anchors, func(anchor *cert.Certificate) bool { return records.SameKey(anchor, c) })
	}
	for _, candidate := range slices.Concat([]*cert.Certificate{c}, pool) {
		if records.IsSelfIssued(candidate) && !anchored(candidate) {
			opts.Anchors = append(opts.Anchors, candidate)
		}
	}
	opts.Intermediates = slices.DeleteFunc(pool, anchored)

	const giveChain = "give the certificates of the parent and of all above it, up to the root"
	if opts.Anchors == nil {
		return nil, refusal.WithFix(refusal.New(BadChain, "there is no root above %q, whose issuer is %q", c.Subject(), c.Issuer()), giveChain)
	}
	path, err := chain.Verify(c, opts)
	if invalid, ok := errors.AsType[*chain.Error](err); ok && invalid.Reason == chain.UnknownIssuer {
		return nil, refusal.WithFix(refusal.Wrap(BadChain, err), giveChain)
	} else if err != nil {
		return nil, refusal.Wrap(BadChain, err)
	}
	return path.Certificates, nil
}

// recordPath records a valid path, from its root down.
func (in *chainImport) recordPath(path []*cert.Certificate) error {
	var issuer *hierarchy.Authority
	for _, c := range slices.Backward(path) {
		a := in.WithKeyOf(c)
		var err error
		if a == nil {
			a, err = in.addExternal(c, issuer)
		}
		if err == nil {
			err = in.setCertificate(a, cmp.Or(issuer, a), c)
		}
		if err != nil {
			return err
		}
		issuer = in.Find(a.Name)
		if slices.Contains(in.given, c) {
			in.recorded = append(in.recorded, c.Raw())
		}
	}
	return nil
}

func (in *chainImport) addExternal(c *cert.Certificate, issuer *hierarchy.Authority) (*hierarchy.Authority, error) {
	record := &store.CA{State: store.External, Certificate: c.Raw()}
	base := "root"
	above := c
	if issuer != nil {
		record.Parent = issuer.Name
		base = "parent"
		above = issuer.Cert
	}
	if in.trustedRoot != "" {
		base = in.trustedName(issuer)
	}
	record.Name, _ = in.p.freeName(in.Hierarchy, base, 1)
	in.notef("recorded %q as the external CA %q", c.Subject(), record.Name)
	in.warnOfFindings(record.Name, profiles.Lint(c, profiles.LintOptions{Issuer: above}).AtLeast(profiles.Error))
	err := in.put(record)
	if err != nil {
		return nil, err
	}
	return in.Find(record.Name), nil
}

// trustedName returns the name for another company's new CA.
func (in *chainImport) trustedName(issuer *hierarchy.Authority) string {
	if issuer == nil {
		return in.trustedRoot
	}
	return fmt.Sprintf("%.40s-sub", issuer.Top().Name) // leaves room for a number
}

// warnOfFindings warns of the rules that a CA's certificate breaks. An error among them
// makes every path through that CA fail validation under the profile.
func (tx *caTx) warnOfFindings(name string, findings profiles.Findings) {
	for _, finding := range findings {
		tx.warnf("the certificate of CA %q: %v", name, finding)
	}
	if findings.Err() != nil {
		tx.warnf("until CA %q has a certificate that follows the profile, %s", name, hint.VerifyWithoutProfile.Text())
	}
}

// setCertificate records c as the certificate of a, or as one of its link
// certificates.
func (in *chainImport) setCertificate(a, issuer *hierarchy.Authority, c *cert.Certificate) error {
	known := records.ContainsDER(a.Links, c) || bytes.Equal(a.Certificate, c.Raw())
	if !known {
		if err := in.checkNew(a, issuer, c); err != nil {
			return err
		}
	}
	rows, err := issuer.RecordsOf(in.store, c)
	switch {
	case err != nil:
		return err
	case len(rows) == 0:
		record := records.FromCertificate(issuer.Name, c)
		record.Adopted = true
		err = in.store.AddCertificates(store.Addition{Actor: in.actor, Certificate: record})
	case a != issuer && !in.p.isRecordOf(in.store, rows[0], c): // a root's own serial is often used again
		return refusal.New(BadChain, "CA %q has another certificate with the serial %v", issuer.Name, c.Serial())
	case !known && rows[0].State.Listed():
		return refusal.New(IsRevoked, "certificate %v is %s", c.Serial(), records.DescribeRevocation(rows[0]))
	}
	if err != nil {
		return err
	}
	if known && (a.IsRoot() || a.ParentCA != nil) {
		return in.reread()
	}
	if a.Cert != nil && !known {
		in.notef("CA %q has the new certificate %v, from CA %q", a.Name, c.Serial(), issuer.Name)
	}
	if err := in.recertify(a.Name, issuer.Name, c); err != nil || in.adopting || a.IsRoot() {
		return err
	}
	if err := in.checkNotListed(issuer, c); err != nil {
		return err
	}
	return in.Find(a.Name).CheckNotRevoked()
}

// checkNew checks a certificate that the PKI has not seen before.
func (in *chainImport) checkNew(a, issuer *hierarchy.Authority, c *cert.Certificate) error {
	if a.Cert != nil && !c.Subject().Equal(a.Subject()) {
		return refusal.New(BadChain, "certificate %v names the key of CA %q %q, but what that CA has issued needs %q, byte for byte",
			c.Serial(), a.Name, c.Subject(), a.Subject())
	}
	if a.State == store.External {
		return nil
	}
	if a == issuer && !a.IsRoot() {
		return refusal.New(BadChain, "certificate %v is self-signed, but CA %q is not a root", c.Serial(), a.Name)
	}
	profile := profiles.Detect(c)
	if !profile.IsCA() {
		profile = profiles.SubCA
	}
	findings := profiles.Lint(c, profiles.LintOptions{Profile: profile, Issuer: issuer.Cert})
	if err := findings.Err(); err != nil {
		return refusal.Suggest(refusal.New(BreaksProfile, "the certificate for CA %q breaks the %v profile: %w", a.Name, profile, err),
			hint.AskParentAgain)
	}
	in.warnOfFindings(a.Name, findings.AtLeast(profiles.Warning))
	return in.CheckNewSubject(a.Name, c.Subject())
}

// importOthers records the renewed certificates of known CAs, and the link
// certificates and successor of a known root. It repeats until nothing more can be
// recorded, because one certificate may need another.
func (in *chainImport) importOthers() error {
	for done := -1; done < len(in.recorded); {
		done = len(in.recorded)
		for _, c := range in.given {
			a := in.WithKeyOf(c)
			if records.ContainsDER(in.recorded, c) || a == nil && !in.isLinkedRoot(c) || a != nil && (a.Cert == nil || isOutdated(a, c)) {
				continue
			}
			if path, err := in.pathOf(c); err == nil {
				if err := in.recordPath(path); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (in *chainImport) isLinkedRoot(c *cert.Certificate) bool {
	return records.IsSelfIssued(c) && slices.ContainsFunc(in.given, func(link *cert.Certificate) bool {
		issuer := in.IssuerOf(link)
		return issuer != nil && issuer.IsRoot() && records.SameKey(link, c)
	})
}

func (in *chainImport) warnOfUnused() {
	for _, c := range in.given {
		if records.ContainsDER(in.recorded, c) {
			continue
		}
		why := "it is not needed"
		if _, err := in.pathOf(c); err != nil && in.WithKeyOf(c) != nil {
			why = errors.Unwrap(err).Error()
		}
		in.warnf("certificate %v of %q was left out: %s", c.Serial(), c.Subject(), why)
	}
}
