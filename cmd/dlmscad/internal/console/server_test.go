package console_test

import (
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

func TestWithinTheWholeServer(t *testing.T) {
	s := servertest.Start(t, catest.Init(t, keys.P256))
	token := s.Add(access.Account{Name: "auditor", Permissions: []access.Permission{access.Read}})
	client := s.HTTP()
	jar, err := cookiejar.New(nil)
	servertest.Check(t, err)
	client.Jar = jar

	s.DoWith(client, http.MethodGet, "/", "").Want(t, http.StatusOK, "Log in to the console")
	form := url.Values{"name": {"auditor"}, "token": {token}}
	overview := s.DoWith(client, http.MethodPost, "/console/login", form.Encode()).Want(t, http.StatusOK, "Test Sub-CA")
	list := regexp.MustCompile(`/crl/[^"]*`).FindString(overview.Body)
	if got := s.Do(http.MethodGet, list, "").Want(t, http.StatusOK).Header.Get("Content-Type"); got != "application/pkix-crl" {
		t.Errorf("the link %q leads to %s", list, got)
	}
	s.DoWith(client, http.MethodGet, "/api/v1/certificates", "").Want(t, http.StatusUnauthorized, "credentials are missing")

	servertest.Check(t, s.Accounts.Withdraw(t.Context(), "operator", "auditor"))
	s.DoWith(client, http.MethodGet, "/console/", "").Want(t, http.StatusOK, "Your session has ended")
	s.Stop()
	if log := s.Log(); !strings.Contains(log, "auditor") || strings.Contains(log, token) {
		t.Errorf("the log must name the account, and not its token:\n%s", log)
	}
}
