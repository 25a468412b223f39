package ca_test

import (
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

func TestACertificateFollowsACAThatAnotherProcessHasRenewed(t *testing.T) {
	dir := catest.Init(t, keys.P256)
	pki := catest.Open(t, dir, ca.Options{})
	catest.Issue(t, pki, meter(t, 1))

	other := catest.Open(t, dir, ca.Options{})
	sub := ca.Selector{Certificate: must(other.Chain(t.Context(), "sub"))[0]}
	_, err := other.Renew(t.Context(), sub, ca.RenewOptions{Template: customTemplate(t, "extends: sub-ca\nvalidity: 30d\n")})
	storetest.Must(t, err)

	request := meter(t, 2)
	request.Template = customTemplate(t, "profile: datasign\nvalidity: 60d\n")
	refused(t, pki, request, ca.Outlasts)
}

func TestACertificateFollowsChangedPolicies(t *testing.T) {
	pki := catest.New(t, keys.P256)
	catest.Issue(t, pki, meter(t, 1))
	storetest.Must(t, pki.Store().Update(t.Context(), func(tx *store.Tx) error {
		return tx.PutValue("test", "settings", "policies", []byte("1.2.3.4\n"))
	}))
	policies, _ := catest.Issue(t, pki, meter(t, 2)).Certificate.Extensions().Policies()
	if len(policies) != 1 || policies[0].String() != "1.2.3.4" {
		t.Errorf("the certificate has the policies %v", policies)
	}
}

func TestNobodyIsPromptedForARefusalOnABusyPKI(t *testing.T) {
	pki := catest.Open(t, initEncrypted(t), ca.Options{Passphrase: func(key string) ([]byte, error) {
		t.Errorf("asked for the passphrase of %s", key)
		return givePassphrase(key)
	}})
	first := meter(t, 1)
	first.CA = "sub"
	catest.Issue(t, pki, first)
	second := meter(t, 1)
	second.CA = "slow"
	refused(t, pki, second, ca.TitleTaken, "another key")
}

func TestConcurrentCallsGetTheirOwnCertificates(t *testing.T) {
	pki := catest.New(t, keys.P256)
	issuer := must(must(pki.Chain(t.Context(), "sub"))[0].PublicKey())
	for n := range 8 {
		catest.Issue(t, pki, meter(t, 100+n))
	}
	var running sync.WaitGroup
	for n := range 16 {
		request := meter(t, n+1)
		running.Go(func() {
			issued, err := pki.Issue(t.Context(), request)
			if err != nil {
				t.Error(err)
				return
			}
			if !must(issued.Certificate.PublicKey()).Equal(must(request.CSR.PublicKey())) || issued.Certificate.CheckSignature(issuer) != nil {
				t.Errorf("meter %d got a wrong certificate", n+1)
			}
		})
	}
	running.Wait()
}
