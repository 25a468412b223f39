package ca

import "slices"

// checkParents compares each CA's parent with the one it had before an import.
// A move within the same trust anchor gets a warning. A move to an unrelated
// root, as a cross-certificate from another company causes, must be allowed:
// every exported chain would end there, and the old certificate cannot return.
func (f *reform) checkParents(before *roster, allowNewRoot bool) error {
	for _, old := range before.all {
		moved := f.find(old.Name)
		if old.parent == nil || moved.parent == nil || moved.parent.Name == old.parent.Name {
			continue
		}
		oldRoot := f.find(old.top().Name).top()
		newRoot := moved.top()
		if !allowNewRoot && !f.leadsTo(oldRoot, newRoot) {
			return refuse(BadChain, "certificate %v would move CA %q from the root %q to the unrelated root %q, where its exported chains would then end",
				moved.cert.Serial(), moved.Name, oldRoot.subject(), newRoot.subject()).
				fix("a cross-certificate needs no import: give it to those who trust the other root; to move the CA, import it with --new-root")
		}
		f.warnf("CA %q has moved from the parent %q to %q, and its chain ends at the root %q", moved.Name, old.parent.Name, moved.parent.Name, newRoot.Name)
	}
	return nil
}

// top returns the highest known CA above a, or a itself.
func (a *authority) top() *authority {
	for a.parent != nil {
		a = a.parent
	}
	return a
}

// leadsTo reports whether those who trust one root can validate another, which
// is the same root or is reached through link certificates.
func (f *reform) leadsTo(trusted, root *authority) bool {
	reached := []*authority{root}
	for i := 0; i < len(reached); i++ {
		for _, link := range reached[i].linkCerts {
			if issuer := f.issuerOfCA(link); issuer != nil && !slices.Contains(reached, issuer) {
				reached = append(reached, issuer)
			}
		}
	}
	return slices.Contains(reached, trusted)
}
