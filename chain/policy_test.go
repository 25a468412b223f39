package chain_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/der"
)

// policy numbers the tests' policies. Number 0 is anyPolicy.
func policy(n int) cert.OID {
	if n == 0 {
		return cert.OIDAnyPolicy()
	}
	return oid(fmt.Sprint("1.2.", n))
}

func policies(numbers ...int) edit {
	if len(numbers) == 0 {
		return without(cert.OIDCertificatePolicies())
	}
	var list [][]byte
	for _, n := range numbers {
		list = append(list, der.Sequence(policy(n).Marshal()))
	}
	return with(cert.OIDCertificatePolicies(), false, der.Sequence(list...))
}

func mappings(pairs ...[2]int) edit {
	if len(pairs) == 0 {
		return without(oidPolicyMappings)
	}
	var list [][]byte
	for _, pair := range pairs {
		list = append(list, der.Sequence(policy(pair[0]).Marshal(), policy(pair[1]).Marshal()))
	}
	return with(oidPolicyMappings, true, der.Sequence(list...))
}

// Every CA maps each of 30 policies to all 30: a tree would have 30⁹ leaves.
func TestPolicyMappingsDoNotExplode(t *testing.T) {
	var all []int
	var pairs [][2]int
	for from := 1; from <= 30; from++ {
		all = append(all, from)
		for to := 1; to <= 30; to++ {
			pairs = append(pairs, [2]int{from, to})
		}
	}
	root := newRoot("Root")
	ca, path := root, certs(root.cert)
	for i := range 8 {
		ca = ca.ca(fmt.Sprint("CA ", i), policies(all...), mappings(pairs...))
		path = append(certs(ca.cert), path...)
	}
	if got := wantPath(t, under(root, path...), append(certs(ca.leaf(policies(7))), path...)...); len(got.Policies) != 30 {
		t.Errorf("policies %v, want all 30", got.Policies)
	}
}

// A branch is a path through the tree of RFC 5280 6.1.2: the first policy on it
// that is not anyPolicy, and one policy that its last node expects.
type branch struct{ first, expected int }

// growTree is RFC 5280 6.1.3 (d) and 6.1.4 (b), for branches that are never merged.
func growTree(tree []branch, asserted []int, pairs [][2]int, inhibitAny, inhibitMapping bool) (next []branch) {
	anyCounts := slices.Contains(asserted, 0) && !inhibitAny
	has := func(list []branch, p int) bool {
		return slices.ContainsFunc(list, func(b branch) bool { return b.expected == p })
	}
	var grown []branch
	for _, b := range tree {
		if anyCounts || b.expected != 0 && slices.Contains(asserted, b.expected) {
			grown = append(grown, b)
		}
	}
	for _, p := range asserted {
		if p != 0 && !has(tree, p) && has(tree, 0) {
			grown = append(grown, branch{p, p})
		}
	}
	for _, pair := range pairs {
		if !has(grown, pair[0]) && has(grown, 0) && !inhibitMapping {
			grown = append(grown, branch{pair[0], pair[0]})
		}
	}
	for _, b := range grown {
		mapped := false
		for _, pair := range pairs {
			if pair[0] == b.expected {
				if mapped = true; !inhibitMapping {
					next = append(next, branch{b.first, pair[1]})
				}
			}
		}
		if !mapped {
			next = append(next, b)
		}
	}
	return next
}

func TestThePolicyGraphAgreesWithTheTree(t *testing.T) {
	random := rand.New(rand.NewPCG(5280, 9618))
	root, valid := newRoot("Root"), 0
	for range 500 {
		opts := under(root)
		opts.ExplicitPolicy, opts.InhibitAnyPolicy, opts.InhibitMapping = true, random.IntN(5) == 0, random.IntN(5) == 0
		holder, tree, story := root, []branch{{0, 0}}, ""
		for depth := random.IntN(4); depth >= 0; depth-- {
			asserted := random.Perm(4)[:1+random.IntN(3)]
			var pairs [][2]int
			for range min(depth, 1) * random.IntN(4) {
				pairs = append(pairs, [2]int{1 + random.IntN(3), 1 + random.IntN(3)})
			}
			holder = holder.ca(fmt.Sprint("CA ", depth), policies(asserted...), mappings(pairs...))
			opts.Intermediates = append(opts.Intermediates, holder.cert)
			tree = growTree(tree, asserted, pairs, opts.InhibitAnyPolicy, opts.InhibitMapping)
			story += fmt.Sprint(asserted, pairs, " ")
		}
		var want []cert.OID
		for _, p := range []int{1, 2, 3, 0} {
			if slices.ContainsFunc(tree, func(b branch) bool { return b.first == p }) {
				want = append(want, policy(p))
			}
		}
		path, err := chain.Verify(holder.cert, opts)
		if refusal, ok := err.(*chain.Error); ok && refusal.Reason == chain.NoPolicy && want == nil { //nolint:errorlint // Verify does not wrap it
			continue
		}
		if valid++; err != nil || !slices.Equal(path.Policies, want) {
			t.Fatalf("%s with %+v: %+v, %v; want %v", story, opts, path, err, want)
		}
	}
	if valid < 100 || valid > 450 {
		t.Errorf("%d of 500 paths are valid: the test is lopsided", valid)
	}
}
