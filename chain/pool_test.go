package chain_test

import (
	"errors"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
)

// Each call must give the verdict that it would give alone: more calls than the
// limit of signatures, side by side, some with a CA of their own.
func TestAVerifierKeepsItsCallsApart(t *testing.T) {
	root := newRoot("Root")
	sub := root.ca("Sub")
	forger := &testCA{name: sub.name, key: newTestCA("").key}
	guest := root.ca("Guest")
	revoked := sub.leaf()
	verifier := must(chain.NewVerifier(chain.Options{
		Anchors: []*cert.Certificate{root.cert}, Intermediates: []*cert.Certificate{sub.cert}, Time: now,
		CRLs: []*crl.List{root.crl(), sub.crl(revoking(revoked, cert.KeyCompromise)), guest.crl()},
	}))
	var running sync.WaitGroup
	for _, test := range []struct {
		target *cert.Certificate
		extra  []*cert.Certificate
		want   chain.Reason
	}{
		{sub.leaf(), nil, ""},
		{sub.cert, nil, ""},
		{root.cert, nil, ""},
		{revoked, []*cert.Certificate{sub.cert}, chain.Revoked},
		{forger.leaf(noKeyIDs), nil, chain.BadSignature},
		{guest.leaf(), []*cert.Certificate{guest.cert}, ""},
		{guest.leaf(), nil, chain.UnknownIssuer},
	} {
		running.Go(func() {
			for range 110 {
				_, err := verifier.Verify(test.target, test.extra, nil)
				var got chain.Reason
				if invalid, ok := errors.AsType[*chain.Error](err); ok {
					got = invalid.Reason
				}
				if got != test.want {
					t.Errorf("got %v, want %q", err, test.want)
					return
				}
			}
		})
	}
	running.Wait()
}
