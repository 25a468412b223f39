package ca

import (
	"context"
	"errors"
	"slices"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// ImportOptions hold what has come from a CA's parent, in any order.
type ImportOptions struct {
	// Certificates are the CA's own, first or renewed, and those above it up
	// to a root. What the PKI knows already may be left out.
	Certificates []*cert.Certificate
	// CRLs are complete CRLs of any CA of the PKI, or among Certificates.
	CRLs []*crl.List
	// NewRoot lets a certificate move a CA under a root that its present root
	// has not certified. Without it, such a cross-certificate is refused.
	NewRoot bool
}

// Import imports certificates and CRLs for the named CA. If one is refused, none
// is imported. It needs no key.
//
// The CA's certificate must be for its key, follow the profile and validate
// now; a requested CA then becomes active. The CAs above are recorded as
// external, and their root is trusted from then on: compare its fingerprint.
//
// A CRL must verify, and be no older than the last. It is published as
// crls/NAME.crl, and a CA that it lists stops issuing.
func (p *PKI) Import(ctx context.Context, name string, in ImportOptions) (*Result, error) {
	if p.opts.Online && len(in.Certificates) > 0 {
		return nil, errOnline()
	}
	if name == "" || len(in.Certificates)+len(in.CRLs) == 0 {
		return nil, refusal.New(BadRequest, "an import needs a CA's name, and a certificate or CRL")
	}
	var signers []string
	renewed := false
	result, err := p.changeCAs(ctx, name, func(tx *caTx) error {
		a, err := tx.Choose(name)
		if err != nil {
			return refusal.Suggest(refusal.Wrap(NotFound, errors.Unwrap(err)), hint.RequestBeforeImport)
		}
		if a.IsBeingAdopted() {
			return a.CheckHasKey()
		}
		if len(in.Certificates) > 0 {
			before := tx.Hierarchy
			previous := a.Cert
			if err := newChainImport(tx, in.Certificates).importFor(a); err != nil {
				return err
			}
			if err := tx.checkParents(before, in.NewRoot); err != nil {
				return err
			}
			tx.warnOfConstraints(name)
			renewed = previous != nil && previous.Serial() != tx.Find(name).Cert.Serial()
		}
		lists := slices.SortedStableFunc(slices.Values(in.CRLs), func(a, b *crl.List) int { return a.ThisUpdate().Compare(b.ThisUpdate()) })
		for _, list := range lists {
			signer, err := tx.importCRL(list)
			if err != nil {
				return err
			}
			signers = append(signers, signer)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if renewed {
		warnings, err := p.warnOfNamedSerial(ctx, name, result.Certificate)
		if err != nil { // the import is committed, so it must not be reported as failed
			warnings = []string{"the CA's certificates could not be checked against its new one: " + err.Error()}
		}
		result.Warnings = append(result.Warnings, warnings...)
	}
	return result, p.publishRecorded(ctx, signers)
}

// importFor imports the given certificates, and activates the CA if it was
// waiting.
func (in *chainImport) importFor(a *hierarchy.Authority) error {
	name := a.Name
	waiting := a.State == store.Requested
	i := slices.IndexFunc(in.given, func(c *cert.Certificate) bool {
		return in.WithKeyOf(c) == a && (!a.IsRoot() || records.IsSelfIssued(c))
	})
	switch {
	case i >= 0:
		if err := in.importOwn(a, in.given[i]); err != nil {
			return err
		}
	case waiting:
		return errOtherKey(a, in.given)
	case a.ParentCA == nil && !a.IsRoot(): // adopted without its chain
		if err := in.importOwn(a, a.Cert); err != nil {
			return err
		}
	}
	if err := in.importOthers(); err != nil {
		return err
	}
	if len(in.recorded) == 0 {
		return errOtherKey(a, in.given)
	}
	in.warnOfUnused()
	if !waiting {
		return nil
	}
	activated := in.Find(name)
	activated.State = store.Active
	if err := in.put(activated.CA); err != nil {
		return err
	}
	return in.retirePredecessor(name)
}

// importOwn validates and records the CA's own certificate, and the chain above it.
func (in *chainImport) importOwn(a *hierarchy.Authority, c *cert.Certificate) error {
	if a.Cert != nil && isOutdated(a, c) {
		return refusal.New(BadChain, "certificate %v is older than the one that CA %q has (%v)", c.Serial(), a.Name, a.Cert.Serial())
	}
	if a.CSR != nil && !c.Subject().Equal(a.Subject()) {
		in.warnf("the parent named the CA %v, where the CSR asked for %v", c.Subject(), a.Subject())
	}
	path, err := in.pathOf(c)
	if err != nil {
		return err
	}
	return in.recordPath(path)
}

func errOtherKey(a *hierarchy.Authority, given []*cert.Certificate) error {
	subjects := xslices.Map(given, func(c *cert.Certificate) string { return `"` + c.Subject().String() + `"` })
	return refusal.Suggest(refusal.New(BadChain, "no certificate is for the key of CA %q: each is for another key (%s)", a.Name, xslices.JoinFew(subjects)),
		hint.CompareKeyHash, a.PublicKey().Fingerprint())
}
