package server_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

func TestEachProtocolGetsHintsInItsOwnTerms(t *testing.T) {
	s := newScenario(t, everything("line3"))
	rekeyed(s)
	s.api("POST", "/certificates", s.request(false)).Want(t, http.StatusConflict, `send \"replace\": true`)
	s.api("POST", "/batch", object{"requests": []object{s.request(false)}}).Want(t, http.StatusOK, `\"replace\": true`)
	s.est("meter-tls", "simpleenroll", s.meter.csr).Want(t, http.StatusConflict, "simplereenroll")
	s.stepSign(t, "meter-tls", s.meter).Want(t, http.StatusConflict, "simplereenroll")
	s.api("GET", "/certificates/01", nil).Want(t, http.StatusNotFound, "sees only its own", "GET /api/v1/certificates")
}

func TestARemoteRefusalHasTheHintsOfALocalOne(t *testing.T) {
	s := start(t)
	client := s.Remote(s.Add(everything("line3")))
	catest.Issue(t, s.PKI, catest.Request(t, catest.Key(t, keys.P256), 1, "meter-tls"))
	request := catest.Request(t, catest.Key(t, keys.P256), 1, "meter-tls")
	_, local := s.PKI.Issue(t.Context(), request)
	_, remote := client.Issue(t.Context(), request)
	if got := cli.Hint(remote); got != cli.Hint(local) || !strings.Contains(got, "--replace") {
		t.Errorf("the command line's hint is %q, want %q", got, cli.Hint(local))
	}
	if got := hint.Of(remote); got != hint.Of(local) {
		t.Errorf("the library's hint is %q, want %q", got, hint.Of(local))
	}

	unknown := catest.Title(2)
	_, err := client.Find(t.Context(), ca.Selector{Title: &unknown})
	if got := cli.Hint(err); !strings.Contains(got, "sees only its own") || !strings.Contains(got, "dlmsca list") {
		t.Errorf("the hint for an account with a scope is %q", got)
	}
}
