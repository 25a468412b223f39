package chain

import (
	"maps"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

// policyInputs are RFC 5280 6.1.1 (c), (e), (f) and (g).
type policyInputs struct {
	acceptable                           []cert.OID
	explicit, inhibitMapping, inhibitAny bool
}

// A policyNode is a node of RFC 9618's valid_policy_graph. The graph has one
// node for each policy at each depth, whereas the tree of RFC 5280 can grow
// exponentially.
type policyNode struct {
	policy   cert.OID
	expected []cert.OID
	parents  []*policyNode
	visited  bool
}

// policyState is the policy part of the state in RFC 5280 6.1.2.
type policyState struct {
	acceptable []cert.OID
	// level is the graph's deepest level; when it is empty the graph is NULL.
	// Nothing is pruned: a node without children is never reached from here.
	level map[cert.OID]*policyNode
	edges int // the total number of policies that the level expects

	explicit, mapping, inhibitAny int
}

func newPolicyState(in policyInputs, length int) *policyState {
	start := func(set bool) int {
		if set {
			return 0
		}
		return length + 1
	}
	p := &policyState{
		acceptable: in.acceptable, level: map[cert.OID]*policyNode{},
		explicit: start(in.explicit), mapping: start(in.inhibitMapping), inhibitAny: start(in.inhibitAny),
	}
	p.add(cert.OIDAnyPolicy(), nil)
	return p
}

func (p *policyState) add(policy cert.OID, parents []*policyNode) {
	p.level[policy] = &policyNode{policy: policy, expected: []cert.OID{policy}, parents: parents}
	p.edges++
}

// cost returns the steps that it takes to process a certificate.
func (p *policyState) cost(n *node) int { return p.edges + len(n.policies) + n.mappingCount }

// process applies the next certificate down the path.
func (p *policyState) process(n *node, isAnchor, isTarget bool) *Error {
	if !isAnchor {
		p.addLevel(n.policies, p.inhibitAny > 0 || !isTarget && n.selfIssued())
		if p.explicit == 0 && len(p.level) == 0 { // 6.1.3 (f)
			return newError(NoPolicy, n, "has no policy that its issuers allow, and an explicit policy is required")
		}
	}
	if !isAnchor && !isTarget {
		if err := p.applyMappings(n); err != nil {
			return err
		}
		if !n.selfIssued() { // 6.1.4 (h)
			p.explicit = max(p.explicit-1, 0)
			p.mapping = max(p.mapping-1, 0)
			p.inhibitAny = max(p.inhibitAny-1, 0)
		}
	}
	if !isTarget { // 6.1.4 (i) and (j)
		n.requireExplicit.lower(&p.explicit)
		n.inhibitMapping.lower(&p.mapping)
		n.inhibitAny.lower(&p.inhibitAny)
	}
	return nil
}

// addLevel is 6.1.3 (d) and (e), as RFC 9618 rewrites them.
func (p *policyState) addLevel(policies []cert.OID, anyCounts bool) {
	expecting := map[cert.OID][]*policyNode{}
	for _, parent := range p.level {
		for _, policy := range parent.expected {
			expecting[policy] = append(expecting[policy], parent)
		}
	}
	p.level = map[cert.OID]*policyNode{}
	p.edges = 0
	for _, policy := range policies {
		parents := expecting[policy]
		if parents == nil {
			parents = expecting[cert.OIDAnyPolicy()]
		}
		if parents != nil && policy != cert.OIDAnyPolicy() {
			p.add(policy, parents)
		}
	}
	if anyCounts && slices.Contains(policies, cert.OIDAnyPolicy()) {
		for policy, parents := range expecting {
			if p.level[policy] == nil {
				p.add(policy, parents)
			}
		}
	}
}

// applyMappings is 6.1.4 (a) and (b).
func (p *policyState) applyMappings(n *node) *Error {
	for from, to := range n.mappings {
		if from == cert.OIDAnyPolicy() || slices.Contains(to, cert.OIDAnyPolicy()) {
			return newError(BadPolicyMapping, n, "maps a policy to or from anyPolicy")
		}
		if p.mapping == 0 {
			delete(p.level, from)
			continue
		}
		if wildcard := p.level[cert.OIDAnyPolicy()]; p.level[from] == nil && wildcard != nil {
			p.add(from, wildcard.parents)
		}
		if mapped := p.level[from]; mapped != nil {
			mapped.expected = to
			p.edges += len(to)
		}
	}
	return nil
}

// finish is 6.1.5 (a), (b) and (g). It returns user_constrained_policy_set.
func (p *policyState) finish(target *node) ([]cert.OID, *Error) {
	valid := p.authorityConstrained()
	if len(p.acceptable) > 0 && !slices.Contains(p.acceptable, cert.OIDAnyPolicy()) {
		both := map[cert.OID]bool{}
		for _, policy := range p.acceptable {
			if valid[policy] || valid[cert.OIDAnyPolicy()] {
				both[policy] = true
			}
		}
		valid = both
	}
	required := p.explicit <= 1 || target.requireExplicit == (skipCerts{set: true})
	if required && len(valid) == 0 {
		return nil, newError(NoPolicy, target, "is valid for none of the acceptable policies, and an explicit policy is required")
	}
	return slices.SortedFunc(maps.Keys(valid), func(a, b cert.OID) int {
		return strings.Compare(string(a.Marshal()), string(b.Marshal()))
	}), nil
}

// authorityConstrained returns the policies of the anchor's domain that lead to
// the deepest level: those whose parent is anyPolicy.
func (p *policyState) authorityConstrained() map[cert.OID]bool {
	valid := map[cert.OID]bool{}
	var climb func(*policyNode)
	climb = func(n *policyNode) {
		if n.visited {
			return
		}
		n.visited = true
		if n.policy == cert.OIDAnyPolicy() || n.parents[0].policy == cert.OIDAnyPolicy() {
			valid[n.policy] = true
			return
		}
		for _, parent := range n.parents {
			climb(parent)
		}
	}
	for _, n := range p.level {
		climb(n)
	}
	return valid
}

// skipCerts is an optional SkipCerts.
type skipCerts struct {
	set bool
	n   int64
}

// lower reduces a counter to s, if s is set and is smaller.
func (s skipCerts) lower(counter *int) {
	if s.set && s.n < int64(*counter) {
		*counter = int(s.n)
	}
}

func (s *skipCerts) read(from *cryptobyte.String, tag asn1.Tag) bool {
	s.set = from.PeekASN1Tag(tag)
	return !s.set || from.ReadASN1Int64WithTag(&s.n, tag) && s.n >= 0
}

// readPolicies refuses a policy that occurs twice (RFC 5280 4.2.1.4).
func readPolicies(f *extensionValues, e cert.Extension) bool {
	policies, err := cert.Extensions{e}.Policies()
	distinct := map[cert.OID]bool{}
	for _, policy := range policies {
		distinct[policy] = true
	}
	f.policies = policies
	return err == nil && len(distinct) == len(policies)
}

func readPolicyMappings(f *extensionValues, e cert.Extension) bool {
	content, ok := der.Whole(e.Value, asn1.SEQUENCE)
	f.mappings = map[cert.OID][]cert.OID{}
	return ok && eachSequence(content, func(pair cryptobyte.String) bool {
		from, okFrom := readOID(&pair)
		to, okTo := readOID(&pair)
		f.mappings[from] = append(f.mappings[from], to)
		f.mappingCount++
		return okFrom && okTo && pair.Empty()
	})
}

func readPolicyConstraints(f *extensionValues, e cert.Extension) bool {
	s, ok := der.Whole(e.Value, asn1.SEQUENCE)
	return ok && !s.Empty() && f.requireExplicit.read(&s, der.Implicit(0)) && f.inhibitMapping.read(&s, der.Implicit(1)) && s.Empty()
}

func readInhibitAnyPolicy(f *extensionValues, e cert.Extension) bool {
	s := cryptobyte.String(e.Value)
	return f.inhibitAny.read(&s, asn1.INTEGER) && f.inhibitAny.set && s.Empty()
}
