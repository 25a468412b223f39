package chain

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
)

// Constraints are the name and policy constraints that a CA and those above it
// put on what it issues. They are safe for concurrent use.
type Constraints struct{ issuers []*node }

// NewConstraints decodes the constraints of a path that runs from the issuing CA
// to its anchor. The path itself is not validated.
func NewConstraints(path []*cert.Certificate) *Constraints {
	k := &Constraints{}
	for _, c := range path {
		n := newNode(c)
		n.decode()
		n.subjectNames() // so that Check only reads the node
		k.issuers = append(k.issuers, n)
	}
	return k
}

// Check applies the constraints to a certificate, which may come from
// [cert.ParseTBS]. This tells a CA, before it signs, whether [Verify] would
// reject the names or policies. A violation is an [*Error] whose text also says
// what the issuers allow.
func (k *Constraints) Check(c *cert.Certificate) error {
	// Whether the target is self-issued does not matter, and its key is not checked.
	target := &node{cert: c}
	target.decodeExtensions()
	nodes := slices.Concat([]*node{target}, k.issuers)
	v := &verifier{leaf: target}
	policy := newPolicyState(policyInputs{}, len(nodes)-1)
	var level map[cert.OID]*policyNode // before the certificate that fails
	var err *Error
	for i := len(nodes) - 1; i >= 0 && err == nil; i-- {
		level = policy.level
		err = v.applyConstraints(nodes[i:], i == 0, policy)
	}
	if err == nil {
		_, err = policy.finish(target)
	}
	if err == nil {
		return nil
	}
	for _, n := range nodes {
		err.Path = append(err.Path, n.cert)
	}
	switch {
	case err.Reason == NoPolicy && len(level) > 0:
		err.Err = errors.New("the allowed policies are " + listOf(expectedBy(level)))
	case err.Reason == NameNotPermitted:
		if permitted := permittedFor(*err.Name, k.issuers); len(permitted) > 0 {
			err.Err = errors.New("the permitted names are those under " + listOf(permitted))
		}
	}
	return err
}

// expectedBy returns the policies that the certificate below a level may assert.
func expectedBy(level map[cert.OID]*policyNode) []cert.OID {
	set := map[cert.OID]bool{}
	for _, n := range level {
		for _, policy := range n.expected {
			set[policy] = true
		}
	}
	return slices.Collect(maps.Keys(set))
}

// permittedFor returns the permitted subtrees of the CA, nearest to the anchor,
// that does not permit a name.
func permittedFor(g cert.GeneralName, issuers []*node) []lazyText {
	n := newSubjectName(g)
	for _, ca := range slices.Backward(issuers) {
		bases := ca.constraints.permitted[n.form]
		if len(bases) == 0 || slices.ContainsFunc(bases, n.within) {
			continue
		}
		var permitted []lazyText
		for _, base := range bases {
			permitted = append(permitted, quote(base.source))
		}
		return permitted
	}
	return nil
}

// listOf sorts and joins the items, of which it shows at most ten.
func listOf[T fmt.Stringer](items []T) string {
	const most = 10
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = item.String()
	}
	slices.Sort(texts)
	if len(texts) > most {
		texts = append(texts[:most], "…")
	}
	return strings.Join(texts, ", ")
}
