package ca_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

func TestAStreamRefusesExactlyTheDamagedCSRs(t *testing.T) {
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		var requests []ca.Request
		for i := range 75 {
			request := catest.Request(t, catest.Key(t, suite), i+1, "meter-datasign")
			if i%9 == 0 { // once in each lane
				damaged := slices.Clone(request.CSR.Raw())
				damaged[len(damaged)-1] ^= 1
				request.CSR, _ = csr.Parse(damaged)
			}
			requests = append(requests, request)
		}
		for _, off := range []string{"", "1"} {
			t.Setenv("DLMSCA_NO_BULK_VERIFY", off)
			i := 0
			for outcome, err := range catest.New(t, suite).IssueEach(t.Context(), slices.Values(requests), ca.StreamOptions{}) {
				switch {
				case err != nil:
					t.Fatal(err)
				case i%9 == 0:
					if outcome.Refusal == nil || !strings.Contains(outcome.Refusal.Error(), "no proof of possession") {
						t.Errorf("%v: damaged CSR %d: got %+v", suite, i, outcome)
					}
				case outcome.Refusal != nil:
					t.Errorf("%v: CSR %d: %v", suite, i, outcome.Refusal)
				default:
					if title, _ := requests[i].CSR.Title(); outcome.Issued.Title.String() != title.String() {
						t.Errorf("%v: CSR %d got the certificate of %v", suite, i, outcome.Issued.Title)
					}
				}
				i++
			}
			if i != len(requests) {
				t.Errorf("%v: %d outcomes", suite, i)
			}
		}
	}
}
