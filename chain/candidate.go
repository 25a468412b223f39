package chain

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
)

// A candidate is a certificate that may hold the key which signed something.
type candidate struct {
	*node
	match keyIDMatch
}

// A keyIDMatch says whether a candidate has the wanted key identifier. It only
// orders the candidates: RFC 5280 does not use key identifiers in validation,
// and real CAs compute one key's identifier in different ways.
type keyIDMatch int

const (
	keyIDSame keyIDMatch = iota
	keyIDUnknown
	keyIDDiffers
)

func authorityKeyID(extensions cert.Extensions) []byte {
	id, _ := extensions.AuthorityKeyID() // validation reports a malformed one
	return id
}

func (n *node) matchKeyID(id []byte) keyIDMatch {
	switch {
	case len(id) == 0 || len(n.keyID) == 0:
		return keyIDUnknown
	case bytes.Equal(id, n.keyID):
		return keyIDSame
	}
	return keyIDDiffers
}

// candidates returns the certificates with a name, the likeliest first.
func (v *verifier) candidates(name dn, keyID []byte) []candidate {
	if !v.addSteps(attemptSteps * (1 + len(v.named(name)))) {
		return nil
	}
	var list []candidate
	for _, n := range v.named(name) {
		list = append(list, candidate{n, n.matchKeyID(keyID)})
	}
	slices.SortStableFunc(list, func(a, b candidate) int {
		return cmp.Or(
			cmp.Compare(a.match, b.match),
			trueFirst(v.isCurrent(a.node), v.isCurrent(b.node)),
			trueFirst(a.anchor, b.anchor),
			trueFirst(!a.selfIssued(), !b.selfIssued()),
			b.cert.NotAfter().Compare(a.cert.NotAfter()),
		)
	})
	return list
}

// trueFirst is a comparison that sorts true before false.
func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
