package ca

import (
	"context"
	"slices"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/store"
)

// Trust records another company's CAs, without their keys, and returns its root.
// The root gets the name, and the CAs below it NAME-sub, NAME-sub-2 and so on. Each
// certificate must validate now, up to a root that is given or on record. A later
// call adds further or renewed CAs. [PKI.Import] imports their CRLs.
//
// Compare the root's fingerprint with one that came by another channel.
func (p *PKI) Trust(ctx context.Context, name string, certificates []*cert.Certificate) (*Result, error) {
	if p.opts.Online {
		return nil, errOnline()
	}
	if err := hierarchy.CheckName(name); err != nil {
		return nil, err
	}
	if len(certificates) == 0 {
		return nil, refusal.New(BadRequest, "no CA certificate was given")
	}
	return p.changeCAs(ctx, name, func(tx *caTx) error {
		before := tx.Hierarchy
		for _, c := range certificates {
			if a := tx.WithKeyOf(c); a != nil && a.State != store.External {
				return refusal.New(BadRequest, "%q is this PKI's own CA %q, not another company's", c.Subject(), a.Name)
			}
		}
		if err := tx.trust(name, certificates); err != nil {
			return err
		}
		for _, c := range certificates {
			if err := tx.checkTrustedAs(name, tx.WithKeyOf(c).Top(), before); err != nil {
				return err
			}
		}
		return nil
	})
}

// checkTrustedAs makes sure that one name stands for one root.
func (tx *caTx) checkTrustedAs(name string, root *hierarchy.Authority, before *hierarchy.Hierarchy) error {
	switch {
	case root.Name == name:
		return nil
	case before.Find(root.Name) != nil:
		return refusal.WithFix(refusal.New(KeyTaken, "the root %q is on record as CA %q", root.Subject(), root.Name), "use that name")
	case before.Find(name) == nil && tx.Find(name) != nil:
		return refusal.WithFix(refusal.New(Ambiguous, "the certificates lead to two roots, %q and %q", tx.Find(name).Subject(), root.Subject()),
			"trust each root under a name of its own")
	}
	return tx.p.checkNewName(before, name)
}

// trust records CA certificates as external. It never changes a CA whose key is here.
func (tx *caTx) trust(rootName string, certificates []*cert.Certificate) error {
	before := tx.Hierarchy
	in := newChainImport(tx, slices.DeleteFunc(slices.Clone(certificates), func(c *cert.Certificate) bool {
		a := tx.WithKeyOf(c)
		return a != nil && a.State != store.External
	}))
	in.trustedRoot = rootName
	for _, c := range in.given {
		if !c.IsCA() {
			return refusal.WithFix(refusal.New(BadChain, "the certificate of %q is not a CA's", c.Subject()), "give the company's root and Sub-CAs")
		}
		a := in.WithKeyOf(c)
		if a != nil && (isOutdated(a, c) || records.ContainsDER(in.recorded, c)) {
			continue
		}
		if a == nil {
			tx.warnOfSameSubject(c)
		}
		path, err := in.pathOf(c)
		if err != nil {
			return err
		}
		if err := in.recordPath(path); err != nil {
			return err
		}
	}
	return tx.checkParents(before, false)
}

func (tx *caTx) warnOfSameSubject(c *cert.Certificate) {
	for _, a := range tx.All {
		if chain.SameName(a.Subject(), c.Subject()) {
			tx.warnf("CA %q has the same subject %q, but another key", a.Name, c.Subject())
		}
	}
}
