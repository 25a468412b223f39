package ca

import (
	"slices"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// checkParents compares each CA's parent with the one it had before an import.
// A move within the same trust anchor gets a warning. A move to an unrelated
// root, as a cross-certificate from another company causes, needs allowNewRoot:
// every exported chain would end there, and the old certificate cannot return.
func (tx *caTx) checkParents(before *hierarchy.Hierarchy, allowNewRoot bool) error {
	for _, old := range before.All {
		moved := tx.Find(old.Name)
		if old.ParentCA == nil || moved.ParentCA == nil || moved.ParentCA.Name == old.ParentCA.Name {
			continue
		}
		oldRoot := tx.Find(old.Top().Name).Top()
		newRoot := moved.Top()
		if !allowNewRoot && !tx.leadsTo(oldRoot, newRoot) {
			return refusal.Suggest(refusal.New(BadChain, "certificate %v would move CA %q from the root %q to the unrelated root %q, where its exported chains would then end",
				moved.Cert.Serial(), moved.Name, oldRoot.Subject(), newRoot.Subject()),
				hint.AllowNewRoot)
		}
		tx.warnf("CA %q has moved from the parent %q to %q, and its chain ends at the root %q", moved.Name, old.ParentCA.Name, moved.ParentCA.Name, newRoot.Name)
	}
	return nil
}

// leadsTo reports whether those who trust one root can validate another, which
// is the same root or is reached through link certificates.
func (tx *caTx) leadsTo(trusted, root *hierarchy.Authority) bool {
	reached := []*hierarchy.Authority{root}
	for i := 0; i < len(reached); i++ {
		for _, link := range reached[i].LinkCerts {
			if issuer := tx.IssuerOf(link); issuer != nil && !slices.Contains(reached, issuer) {
				reached = append(reached, issuer)
			}
		}
	}
	return slices.Contains(reached, trusted)
}
