package console

import (
	"html"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

var must = storetest.Must

// today is when every test looks at the console. Its PKI is four years older.
var today = time.Date(2027, 3, 18, 9, 30, 0, 0, time.UTC)

// A site is a PKI with its console, and a clock that the test sets.
type site struct {
	t       testing.TB
	dir     string
	clock   *atomic.Int64
	service *service.Service
	handler *http.ServeMux
}

func newSite(t testing.TB) *site { return newSiteOf(t, ca.InitOptions{Name: "Example Metering"}) }

func newSiteOf(t testing.TB, opts ca.InitOptions) *site {
	s := &site{t: t, dir: filepath.Join(t.TempDir(), "pki"), clock: new(atomic.Int64)}
	s.at(today.AddDate(-4, 0, 0))
	opts.Key.NoPassphrase, opts.Now = true, s.now
	_, err := ca.Init(ca.WithActor(t.Context(), "operator"), s.dir, opts)
	must(t, err)
	return s.at(today).replica()
}

// replica returns another server on the same store.
func (s *site) replica() *site {
	other, pki := *s, catest.Open(s.t, s.dir, ca.Options{Now: s.now})
	other.service = &service.Service{PKI: pki, Accounts: access.NewTable(pki.Store(), s.now), Now: s.now}
	other.handler = http.NewServeMux()
	Mount(other.handler, other.service)
	return &other
}

func (s *site) now() time.Time { return time.Unix(s.clock.Load(), 0).UTC() }

func (s *site) at(t time.Time) *site {
	s.clock.Store(t.Unix())
	return s
}

func (s *site) request(title, template string) ca.Request {
	parsed, err := systitle.Parse(title)
	must(s.t, err)
	request, err := csr.New(catest.Key(s.t, keys.P256), parsed)
	must(s.t, err)
	return ca.Request{CSR: request, Template: catest.Template(s.t, template)}
}

func (s *site) issue(title, template string) ca.Record { return s.submit(s.request(title, template)) }

func (s *site) submit(request ca.Request) ca.Record {
	issued, err := s.service.PKI.Issue(ca.WithActor(s.t.Context(), "line3@api"), request)
	must(s.t, err)
	return issued.Record
}

func (s *site) revoke(r ca.Record, reason cert.Reason) {
	_, err := s.service.PKI.Revoke(ca.WithActor(s.t.Context(), "helpdesk@api"), []ca.Selector{{Serial: r.Serial}}, ca.RevokeOptions{Reason: reason})
	must(s.t, err)
}

func (s *site) signCRL(name string) {
	_, err := s.service.PKI.SignCRL(s.t.Context(), ca.CRLOptions{CA: name})
	must(s.t, err)
}

// record returns the certificate of "root" or "sub".
func (s *site) record(name string) ca.Record {
	chain, err := s.service.PKI.Chain(s.t.Context(), name)
	must(s.t, err)
	found, err := s.service.PKI.Find(s.t.Context(), ca.Selector{Certificate: chain[0]})
	must(s.t, err)
	return found[0]
}

// adopt stores records as they come from another CA's index.
func (s *site) adopt(actor string, records ...*store.Certificate) {
	var additions []store.Addition
	for _, r := range records {
		r.CA, r.State, r.Adopted = "sub", store.Valid, true
		if r.NotAfter.IsZero() {
			r.NotAfter = cert.Indefinite()
		}
		additions = append(additions, store.Addition{Actor: actor, Certificate: r})
	}
	must(s.t, s.service.PKI.Store().Update(s.t.Context(), func(tx *store.Tx) error { return tx.AddCertificates(additions...) }))
}

// account adds or replaces an account, a reader unless it says otherwise, and
// returns its token.
func (s *site) account(a access.Account) string {
	if a.Permissions == nil {
		a.Permissions = []access.Permission{access.Read}
	}
	token := access.NewToken(a.Name)
	must(s.t, s.service.Accounts.Add(s.t.Context(), "operator", a, token, true))
	return token
}

func prefixes(t testing.TB, texts ...string) (list []systitle.Prefix) {
	for _, text := range texts {
		p, err := systitle.ParsePrefix(text)
		must(t, err)
		list = append(list, p)
	}
	return list
}

// A visitor is a browser's cookie.
type visitor struct {
	*site
	cookie *http.Cookie
}

func (s *site) anonymous() *visitor { return &visitor{site: s} }

func (s *site) reader() *visitor { return s.visitorAs(access.Account{Name: "auditor"}) }

func (s *site) visitorAs(a access.Account) *visitor {
	v := s.anonymous()
	v.logIn(a.Name, s.account(a)).leadsTo(homePath)
	return v
}

func (v *visitor) logIn(name, token string) answer {
	return v.post(loginPath, url.Values{"name": {name}, "token": {token}}, nil)
}

func (v *visitor) get(target string) answer {
	return v.do(httptest.NewRequest(http.MethodGet, "https://ca.example"+target, nil))
}

func (v *visitor) post(target string, form url.Values, header map[string]string) answer {
	r := httptest.NewRequest(http.MethodPost, "https://ca.example"+target, strings.NewReader(form.Encode()))
	for name, value := range header {
		r.Header.Set(name, value)
	}
	return v.do(r)
}

func (v *visitor) do(r *http.Request) answer {
	if v.cookie != nil {
		r.AddCookie(v.cookie)
	}
	w := httptest.NewRecorder()
	v.handler.ServeHTTP(w, r)
	response := w.Result()
	defer response.Body.Close()
	for _, cookie := range response.Cookies() {
		if v.cookie = cookie; cookie.MaxAge < 0 {
			v.cookie = nil
		}
	}
	body, err := io.ReadAll(response.Body)
	must(v.t, err)
	return answer{v.t, r.URL.RequestURI(), response.StatusCode, response.Header, string(body)}
}

type answer struct {
	t      testing.TB
	target string
	status int
	header http.Header
	body   string
}

var tags = regexp.MustCompile(`<[^>]*>`)

// text is what a person reads, with single spaces.
func (a answer) text() string {
	return strings.Join(strings.Fields(html.UnescapeString(tags.ReplaceAllString(a.body, " "))), " ")
}

func (a answer) says(status int, parts ...string) answer {
	a.t.Helper()
	if a.status != status {
		a.t.Fatalf("%s: status %d, want %d: %s", a.target, a.status, status, a.text())
	}
	for _, part := range parts {
		if !strings.Contains(a.text(), part) {
			a.t.Errorf("%s does not say %q: %s", a.target, part, a.text())
		}
	}
	return a
}

func (a answer) omits(parts ...string) answer {
	a.t.Helper()
	for _, part := range parts {
		if strings.Contains(a.body, part) || strings.Contains(a.text(), part) {
			a.t.Errorf("%s holds %q: %s", a.target, part, a.text())
		}
	}
	return a
}

func (a answer) leadsTo(target string) {
	a.t.Helper()
	if got := a.says(http.StatusSeeOther).header.Get("Location"); got != target {
		a.t.Errorf("%s leads to %q, want %q", a.target, got, target)
	}
}

// all returns the first group of each match in the page's source.
func (a answer) all(pattern string) (found []string) {
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(a.body, -1) {
		found = append(found, html.UnescapeString(m[1]))
	}
	return found
}
