package chain

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
)

// CheckConstraints applies the name and policy constraints of a path to its
// first certificate, which may come from [cert.ParseTBS]. A CA can so learn,
// before it signs, whether [Verify] would reject the result.
//
// The path runs from that certificate to its anchor. Its signatures, validity
// and revocation are not checked. A violation is an [*Error] whose text also
// says which names or policies the issuers allow.
func CheckConstraints(path []*cert.Certificate) error {
	if len(path) == 0 || len(path) > maxPathLength || slices.Contains(path, nil) {
		return fmt.Errorf("a path needs 1 to %d certificates", maxPathLength)
	}
	nodes := make([]*node, len(path))
	for i, c := range path {
		nodes[i] = newNode(c)
		nodes[i].decode()
	}
	v := &verifier{leaf: nodes[0]}
	policy := newPolicyState(policyInputs{}, len(nodes)-1)
	var allowed []cert.OID
	var err *Error
	for i := len(nodes) - 1; i >= 0 && err == nil; i-- {
		allowed = policy.expected()
		err = v.applyConstraints(nodes[i:], i == 0, policy)
	}
	if err == nil {
		_, err = policy.finish(nodes[0])
	}
	if err == nil {
		return nil
	}
	err.Path = path
	switch {
	case err.Reason == NoPolicy && len(allowed) > 0:
		err.Err = errors.New("the allowed policies are " + listOf(allowed))
	case err.Reason == NameNotPermitted:
		if permitted := permittedFor(*err.Name, nodes[1:]); len(permitted) > 0 {
			err.Err = errors.New("the permitted names are those under " + listOf(permitted))
		}
	}
	return err
}

// expected returns the policies that the next certificate of the path may assert.
func (p *policyState) expected() []cert.OID {
	set := map[cert.OID]bool{}
	for _, n := range p.level {
		for _, policy := range n.expected {
			set[policy] = true
		}
	}
	return slices.Collect(maps.Keys(set))
}

// permittedFor returns the permitted subtrees of the CA, nearest to the anchor,
// that does not permit a name.
func permittedFor(g cert.GeneralName, issuers []*node) []words {
	n := newSubjectName(g)
	for _, ca := range slices.Backward(issuers) {
		bases := ca.constraints.permitted[n.form]
		if len(bases) == 0 || slices.ContainsFunc(bases, n.within) {
			continue
		}
		var permitted []words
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
