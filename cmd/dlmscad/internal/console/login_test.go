package console

import (
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/store"
)

const ended = loginPath + "?session=ended"

func TestEveryPageNeedsALogin(t *testing.T) {
	s := newSite(t)
	page := pageOf(s.issue("4D4D4D0000BC614E", "meter-datasign"))
	token := s.account(access.Account{Name: "auditor"})
	s.anonymous().get(homePath).leadsTo(loginPath)
	for _, target := range []string{listPath, listPath + "?q=4D", page, page + "/pem", page + "/der", page + "/chain"} {
		v, login := s.anonymous(), loginPath+"?next="+url.QueryEscape(target)
		v.get(target).leadsTo(login)
		next := v.get(login).says(http.StatusOK, "Log in").all(`name="next" value="(.*?)"`)
		v.post(loginPath, url.Values{"name": {" auditor"}, "token": {token + "\n"}, "next": next}, nil).leadsTo(target)
		v.get(target).says(http.StatusOK)
	}
	for _, value := range []string{"made-up", token} {
		(&visitor{s, &http.Cookie{Name: cookieName, Value: value}}).get(homePath).leadsTo(ended)
	}
}

func TestRefusedLogins(t *testing.T) {
	s := newSite(t)
	token := s.account(access.Account{Name: "auditor"})
	station := s.account(access.Account{Name: "line3", Permissions: []access.Permission{access.Issue}, Templates: []string{"meter-datasign"}})
	v := s.anonymous()
	v.logIn("line3", station).says(http.StatusForbidden, "lacks the read permission").omits(station)
	v.logIn("line3", token).says(http.StatusUnauthorized, "do not match").omits(token)
	v.logIn(token, "auditor").says(http.StatusUnauthorized, "do not match").omits(token)
	v.logIn(`"><script>`, "").says(http.StatusUnauthorized, "do not match").omits("<script>")
	v.logIn("auditor", strings.Repeat("x", maxForm)).says(http.StatusRequestEntityTooLarge, "larger than 4 KiB")
	for range access.MaxFailures - 2 {
		v.logIn("auditor", "wrong").says(http.StatusUnauthorized, "do not match")
	}
	if a := v.logIn("auditor", "wrong").says(http.StatusTooManyRequests, "Try again in a minute"); a.header.Get("Retry-After") == "" || v.cookie != nil {
		t.Errorf("header %v, cookie %v", a.header, v.cookie)
	}
	v.logIn("auditor", token).leadsTo(homePath)
}

func TestNeitherCookieNorStoreHoldsTheOthersSecret(t *testing.T) {
	s := newSite(t)
	v, token := s.anonymous(), s.account(access.Account{Name: "auditor"})
	v.logIn("auditor", token)
	c := v.cookie
	if !c.Secure || !c.HttpOnly || c.SameSite != http.SameSiteLaxMode || c.Path != "/" || c.Domain != "" || c.MaxAge != 8*3600 || !strings.HasPrefix(c.Name, "__Host-") {
		t.Errorf("the cookie is %v", c)
	}
	if len(c.Value) < 26 || strings.Contains(token, c.Value) || strings.Contains(c.Value, token) {
		t.Errorf("the cookie holds %q", c.Value)
	}
	if stored := string(testenv.ReadFile(t, filepath.Join(s.dir, store.FileName))); strings.Contains(stored, c.Value) || strings.Contains(stored, token) {
		t.Error("the store holds a secret")
	}
}

func TestASessionHoldsOnEveryReplicaUntil(t *testing.T) {
	s := newSite(t)
	other, account := s.replica(), access.Account{Name: "auditor"}
	withdraw := func(*visitor) { must(t, s.service.Accounts.Withdraw(t.Context(), "operator", account.Name)) }
	for name, end := range map[string]func(*visitor){
		"logout":        func(v *visitor) { v.post(homePath+"logout", nil, nil).leadsTo(loginPath + "?session=closed") },
		"withdrawal":    withdraw,
		"a new token":   func(*visitor) { s.account(account) },
		"the same name": func(v *visitor) { withdraw(v); s.account(account) },
		"eight hours":   func(*visitor) { s.at(today.Add(access.SessionLength)) },
	} {
		t.Log(name)
		v := s.at(today).visitorAs(account)
		copied := &visitor{other, v.cookie}
		s.at(today.Add(access.SessionLength - time.Second))
		copied.get(homePath).says(http.StatusOK, "auditor")
		end(v)
		if copied.get(homePath).leadsTo(ended); copied.cookie != nil {
			t.Error("the cookie was left in the browser")
		}
	}
	v := s.at(today).visitorAs(access.Account{Name: "guest", Expires: today.Add(time.Hour)})
	s.at(today.Add(time.Hour + time.Second))
	v.get(homePath).leadsTo(ended)
	v.get(ended).says(http.StatusOK, "Your session has ended")
}

func TestSessionsAreLimited(t *testing.T) {
	s := newSite(t)
	colleague := s.visitorAs(access.Account{Name: "colleague"})
	token := s.account(access.Account{Name: "auditor"})
	var visitors []*visitor
	for i := range access.MaxSessions + 1 {
		visitors = append(visitors, s.at(today.Add(time.Duration(i)*time.Second)).anonymous())
		visitors[i].logIn("auditor", token)
	}
	visitors[0].get(homePath).leadsTo(ended)
	visitors[1].get(homePath).says(http.StatusOK)
	colleague.get(homePath).says(http.StatusOK)

	s.at(today.Add(day)).anonymous().logIn("auditor", token)
	stored := 0
	must(t, s.service.PKI.Store().View(t.Context(), func(tx *store.Tx) error {
		return tx.Values("sessions", func(string, []byte) error { stored++; return nil })
	}))
	if stored != 1 {
		t.Errorf("%d sessions are stored a day later", stored)
	}
}

func TestPostsFromOtherSitesAreRefused(t *testing.T) {
	s := newSite(t)
	v := s.reader()
	form := url.Values{"name": {"other"}, "token": {s.account(access.Account{Name: "other"})}}
	for _, header := range []map[string]string{
		{"Sec-Fetch-Site": "cross-site"}, {"Sec-Fetch-Site": "same-site"}, {"Origin": "https://other.example"}, {"Origin": "null"},
	} {
		v.post(loginPath, form, header).says(http.StatusForbidden, "sent from another site")
		v.post(homePath+"logout", nil, header).says(http.StatusForbidden, "sent from another site")
	}
	v.get(homePath + "logout").says(http.StatusNotFound)
	v.post(listPath, nil, nil).says(http.StatusMethodNotAllowed)
	v.get(homePath).says(http.StatusOK, "auditor")
	v.post(loginPath, form, map[string]string{"Origin": "https://ca.example"}).leadsTo(homePath)
}

var elsewhere = []string{
	"", "https://other.example/console/x", "//other.example/console/x", "///other.example", `/\other.example`, "/console/..//other.example",
	`/console/../\other.example`, "/console/%2e%2e/metrics", "javascript:alert(1)", "/console/\r\nSet-Cookie: a=b", "/consoles", "console/x",
	"/console/" + strings.Repeat("x", maxNext),
}

func TestALoginLeadsOnlyIntoTheConsole(t *testing.T) {
	s := newSite(t)
	token := s.account(access.Account{Name: "auditor"})
	for _, next := range elsewhere {
		s.anonymous().post(loginPath, url.Values{"name": {"auditor"}, "token": {token}, "next": {next}}, nil).leadsTo(homePath)
	}
}

func FuzzConsoleURL(f *testing.F) {
	for _, seed := range append(elsewhere, listPath+"?q=4D+4D", `/console/a\..\..\b#c`) {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, target string) {
		got := consoleURL(target)
		path, _, _ := strings.Cut(got, "?")
		if !strings.HasPrefix(got, homePath) || strings.ContainsAny(got, "\\\t\r\n #") || strings.Contains(path+"/", "/../") {
			t.Errorf("%q leads to %q", target, got)
		}
	})
}

func TestWhileTheStoreIsUnavailable(t *testing.T) {
	s := newSite(t)
	page := pageOf(s.issue("4D4D4D0000BC614E", "meter-datasign"))
	v, token := s.reader(), s.account(access.Account{Name: "other"})
	file := filepath.Join(s.dir, store.FileName)
	aside, err := store.SetAside(t.Context(), file, store.Options{})
	must(t, err)
	for _, target := range []string{homePath, listPath + "?q=4D", page, page + "/pem"} {
		a := v.get(target).says(http.StatusServiceUnavailable, "The store is unavailable").omits(s.dir)
		if again := a.all(`href="([^"]*)">Try again`); len(again) != 1 || again[0] != target || a.header.Get("Retry-After") == "" {
			t.Errorf("%s offers %q, with %v", target, again, a.header)
		}
	}
	s.anonymous().get(loginPath).says(http.StatusOK, "Log in")
	s.anonymous().logIn("other", token).says(http.StatusServiceUnavailable, "try again in a moment")
	must(t, os.Rename(aside, file))
	v.get(page).says(http.StatusOK, "4D4D4D0000BC614E")
}

func TestHeaders(t *testing.T) {
	v := newSite(t).reader()
	for _, target := range []string{homePath, loginPath, listPath, homePath + "nowhere", pageOf(v.record("sub")) + "/der"} {
		a := v.get(target).omits("<script", "style=", "<style", "http://", "https://")
		policy := a.header.Get("Content-Security-Policy")
		if !strings.HasPrefix(policy, "default-src 'none';") || strings.Contains(policy, "script") || strings.Contains(policy, "unsafe") ||
			a.header.Get("Cache-Control") != "no-store" || a.header.Get("X-Content-Type-Options") != "nosniff" {
			t.Errorf("%s: %v", target, a.header)
		}
	}
	anonymous := v.anonymous()
	sheet := anonymous.get(loginPath).all(`stylesheet" href="(.*?)"`)[0]
	for target, caching := range map[string]string{sheet: "immutable", sheet + "0": "no-store"} {
		if h := anonymous.get(target).says(http.StatusOK).header; !strings.Contains(h.Get("Cache-Control"), caching) || !strings.HasPrefix(h.Get("Content-Type"), "text/css") {
			t.Errorf("%s: %v", target, h)
		}
	}
	anonymous.get(homePath + "assets/..%2Fpages%2Fframe.html").says(http.StatusNotFound)
}
