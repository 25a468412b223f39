package ca

import (
	"bytes"
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// An intake gives CA certificates from outside their places among the CAs.
type intake struct {
	*reform
	given  []*cert.Certificate // newest first
	placed [][]byte
	at     time.Time // when paths must be valid

	// adopting takes a CA as it is, where an import would refuse.
	adopting bool
}

func newIntake(f *reform, given []*cert.Certificate) *intake {
	return &intake{reform: f, given: slices.SortedStableFunc(slices.Values(given), newerFirst), at: f.p.now()}
}

func newerFirst(a, b *cert.Certificate) int {
	return cmp.Or(b.NotBefore().Compare(a.NotBefore()), b.NotAfter().Compare(a.NotAfter()))
}

func isSelfIssued(c *cert.Certificate) bool { return c.Subject().Equal(c.Issuer()) }

func sameKey(a, b *cert.Certificate) bool {
	keyA, errA := a.PublicKey()
	keyB, errB := b.PublicKey()
	return errA == nil && errB == nil && keyA.Equal(keyB)
}

// isOutdated reports whether a has a newer certificate in the place of c.
func isOutdated(a *authority, c *cert.Certificate) bool {
	return among(a.Earlier, c) || isSelfIssued(c) == isSelfIssued(a.cert) && newerFirst(a.cert, c) < 0
}

func (r *roster) holderOf(c *cert.Certificate) *authority {
	key, _ := c.PublicKey()
	return r.holding(key)
}

// pathOf validates c up to a root that is given or known, without links.
func (in *intake) pathOf(c *cert.Certificate) ([]*cert.Certificate, error) {
	pool := slices.DeleteFunc(slices.Clone(in.given), func(c *cert.Certificate) bool {
		a := in.holderOf(c)
		return a != nil && a.cert != nil && isOutdated(a, c)
	})
	for _, a := range in.where(func(a *authority) bool { return a.cert != nil }) {
		pool = append(pool, a.cert)
	}
	opts := chain.Options{Time: in.at}
	anchored := func(c *cert.Certificate) bool {
		return slices.ContainsFunc(opts.Anchors, func(anchor *cert.Certificate) bool { return sameKey(anchor, c) })
	}
	for _, candidate := range slices.Concat([]*cert.Certificate{c}, pool) {
		if isSelfIssued(candidate) && !anchored(candidate) {
			opts.Anchors = append(opts.Anchors, candidate)
		}
	}
	opts.Intermediates = slices.DeleteFunc(pool, anchored)

	const giveChain = "give the certificates of the parent and of all above it, up to the root"
	if opts.Anchors == nil {
		return nil, refuse(BadChain, "there is no root above %q, whose issuer is %q", c.Subject(), c.Issuer()).fix(giveChain)
	}
	path, err := chain.Verify(c, opts)
	if invalid, ok := errors.AsType[*chain.Error](err); ok && invalid.Reason == chain.UnknownIssuer {
		return nil, refusal(BadChain, err).fix(giveChain)
	} else if err != nil {
		return nil, refusal(BadChain, err)
	}
	return path.Certificates, nil
}

// place records a valid path, from its root down.
func (in *intake) place(path []*cert.Certificate) error {
	var issuer *authority
	for _, c := range slices.Backward(path) {
		a := in.holderOf(c)
		var err error
		if a == nil {
			a, err = in.addExternal(c, issuer)
		}
		if err == nil {
			err = in.take(a, cmp.Or(issuer, a), c)
		}
		if err != nil {
			return err
		}
		if issuer = in.find(a.Name); slices.Contains(in.given, c) {
			in.placed = append(in.placed, c.Raw())
		}
	}
	return nil
}

func (in *intake) addExternal(c *cert.Certificate, issuer *authority) (*authority, error) {
	record, base, above := &store.CA{State: store.External, Certificate: c.Raw()}, "root", c
	if issuer != nil {
		record.Parent, base, above = issuer.Name, "parent", issuer.cert
	}
	record.Name, _ = in.p.freeName(in.roster, base, 1)
	in.notef("recorded %q as the external CA %q", c.Subject(), record.Name)
	in.warnOf(record.Name, profiles.Lint(c, profiles.LintOptions{Issuer: above}).AtLeast(profiles.Error))
	err := in.put(record)
	if err != nil {
		return nil, err
	}
	return in.find(record.Name), nil
}

// warnOf names the rules that a CA's certificate breaks. Errors among them fail
// dlmsca verify for everything below.
func (f *reform) warnOf(name string, findings profiles.Findings) {
	for _, finding := range findings {
		f.warnf("the certificate of CA %q: %v", name, finding)
	}
	if findings.Err() != nil {
		f.warnf("until CA %q has a certificate that follows the profile, dlmsca verify accepts paths through it only with --rfc5280", name)
	}
}

// take makes c the certificate, or a link, of a.
func (in *intake) take(a, issuer *authority, c *cert.Certificate) error {
	known := among(a.Links, c) || bytes.Equal(a.Certificate, c.Raw())
	if !known {
		if err := in.checkNew(a, issuer, c); err != nil {
			return err
		}
	}
	records, err := issuer.recordsOf(in.tx, c)
	switch {
	case err != nil:
		return err
	case len(records) == 0:
		record := recordOf(issuer.Name, c)
		record.Adopted = true
		err = in.tx.AddCertificates(store.Addition{Actor: in.actor, Certificate: record})
	case a != issuer && !in.p.isRecordOf(in.tx, records[0], c): // a root's own serial is often used again
		return refuse(BadChain, "CA %q has another certificate with the serial %v", issuer.Name, c.Serial())
	case !known && records[0].State.Listed():
		return refuse(IsRevoked, "certificate %v is %s", c.Serial(), describeListing(records[0]))
	}
	if err != nil {
		return err
	}
	if known && (a.isRoot() || a.parent != nil) {
		return in.reread()
	}
	if a.cert != nil && !known {
		in.notef("CA %q has the new certificate %v, from CA %q", a.Name, c.Serial(), issuer.Name)
	}
	if err := in.recertify(a.Name, issuer.Name, c); err != nil || in.adopting || a.isRoot() {
		return err
	}
	return cmp.Or(in.checkNotListed(issuer, c), in.find(a.Name).checkNotRevoked())
}

func (in *intake) checkNew(a, issuer *authority, c *cert.Certificate) error {
	if a.cert != nil && !c.Subject().Equal(a.subject()) {
		return refuse(BadChain, "certificate %v names the key of CA %q %q, but what that CA has issued needs %q, byte for byte",
			c.Serial(), a.Name, c.Subject(), a.subject())
	}
	if a.State == store.External {
		return nil
	}
	if a == issuer && !a.isRoot() {
		return refuse(BadChain, "certificate %v is self-signed, but CA %q is no root", c.Serial(), a.Name)
	}
	profile := profiles.Detect(c)
	if !profile.IsCA() {
		profile = profiles.SubCA
	}
	findings := profiles.Lint(c, profiles.LintOptions{Profile: profile, Issuer: issuer.cert})
	if err := findings.Err(); err != nil {
		return refuse(BreaksProfile, "the certificate for CA %q breaks the %v profile: %w", a.Name, profile, err).
			fix("have the parent issue another; dlmsca lint shows each finding, and the request holds the right extensions")
	}
	in.warnOf(a.Name, findings.AtLeast(profiles.Warning))
	return in.checkNewSubject(a.Name, c.Subject())
}

// placeOthers takes the renewed certificates of known CAs, and the links and
// successor of a known root.
func (in *intake) placeOthers() error {
	for done := -1; done < len(in.placed); {
		done = len(in.placed)
		for _, c := range in.given {
			a := in.holderOf(c)
			if among(in.placed, c) || a == nil && !in.isLinkedRoot(c) || a != nil && (a.cert == nil || isOutdated(a, c)) {
				continue
			}
			if path, err := in.pathOf(c); err == nil {
				if err := in.place(path); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (in *intake) isLinkedRoot(c *cert.Certificate) bool {
	return isSelfIssued(c) && slices.ContainsFunc(in.given, func(link *cert.Certificate) bool {
		issuer := in.issuerOfCA(link)
		return issuer != nil && issuer.isRoot() && sameKey(link, c)
	})
}

func (in *intake) warnOfUnplaced() {
	for _, c := range in.given {
		if among(in.placed, c) {
			continue
		}
		why := "it is not needed"
		if _, err := in.pathOf(c); err != nil && in.holderOf(c) != nil {
			why = errors.Unwrap(err).Error()
		}
		in.warnf("certificate %v of %q was left out: %s", c.Serial(), c.Subject(), why)
	}
}
