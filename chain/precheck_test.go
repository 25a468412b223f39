package chain_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/test/pkits"
)

// Before it is signed, a certificate gets the verdict that PKITS gives it afterwards.
func TestConstraintsAgreeWithPKITS(t *testing.T) {
	reasons := []chain.Reason{chain.NameNotPermitted, chain.NameExcluded, chain.NoPolicy, chain.BadPolicyMapping}
	accepted, refused := 0, 0
	for _, c := range pkits.Cases(t) {
		reason := chain.Reason(c.Refusal.Reason)
		// A CA cannot know what a relying party will add to the path's own demands.
		anyPolicy := len(c.Policies) == 0 || slices.Contains(c.Policies, cert.OIDAnyPolicy().String())
		if !anyPolicy || c.ExplicitPolicy || c.InhibitMapping || c.InhibitAny || !c.Valid && !slices.Contains(reasons, reason) {
			continue
		}
		t.Run(c.ID+" "+c.Name, func(t *testing.T) {
			path := load(t, cert.Decode, c.Path...)
			slices.Reverse(path)
			unsigned, err := cert.ParseTBS(path[0].RawTBS())
			if err != nil {
				t.Fatal(err)
			}
			err = chain.NewConstraints(path[1:]).Check(unsigned)
			violation, _ := errors.AsType[*chain.Error](err)
			switch {
			case c.Valid && err == nil:
				accepted++
			case !c.Valid && violation != nil && violation.Reason == reason:
				refused++
			default:
				t.Errorf("got %v, want the reason %q", err, reason)
			}
		})
	}
	t.Logf("%d accepted, %d refused", accepted, refused)
}
