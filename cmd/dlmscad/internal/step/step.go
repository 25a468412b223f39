// Package step lets the stock step client bootstrap, sign, renew and revoke,
// through smallstep's authority.
//
// That authority verifies the one-time tokens and holds a request to its token.
// It decides nothing else: each request gets an authority of its own, which knows
// one provisioner, made from the account as it stands now, and which signs and
// revokes through that account's [service.Caller].
package step

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/smallstep/certificates/api"
	steplog "github.com/smallstep/certificates/api/log"
	"github.com/smallstep/certificates/authority"
	"github.com/smallstep/certificates/authority/config"
	"github.com/smallstep/certificates/authority/provisioner"
	"github.com/smallstep/certificates/errs"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/wire"
)

const maxBody = 64 << 10

type front struct {
	service *service.Service
	hosts   []string
	anchor  *x509.Certificate // of HTTPS, which is what step calls the root
}

// Mount adds the routes that the step client uses to a mux.
func Mount(mux *http.ServeMux, s *service.Service, hosts []string, anchor *x509.Certificate) {
	f := &front{s, hosts, anchor}
	for _, base := range []string{"", "/1.0"} {
		mux.HandleFunc("GET "+base+"/health", api.Health)
		mux.Handle("GET "+base+"/version", f.public(api.Version))
		mux.Handle("GET "+base+"/roots", f.public(api.Roots))
		mux.Handle("GET "+base+"/roots.pem", f.public(api.RootsPEM))
		mux.HandleFunc("GET "+base+"/root/{sha}", f.root)
		mux.HandleFunc("GET "+base+"/provisioners", f.provisioners)
		mux.HandleFunc("GET "+base+"/provisioners/{kid}/encrypted-key", f.encryptedKey)
		mux.Handle("POST "+base+"/sign", f.guarded(api.Sign))
		mux.Handle("POST "+base+"/renew", f.guarded(api.Renew))
		mux.Handle("POST "+base+"/revoke", f.guarded(api.Revoke))
		mux.HandleFunc("POST "+base+"/rekey", func(w http.ResponseWriter, r *http.Request) {
			fail(w, r, &web.Problem{Status: http.StatusNotImplemented, Cause: wire.NoRoute,
				Message: "a new key replaces a certificate, which step cannot ask for: use dlmsca issue --replace, or EST"})
		})
	}
}

func (f *front) root(w http.ResponseWriter, r *http.Request) {
	sum := sha256.Sum256(f.anchor.Raw)
	if !strings.EqualFold(strings.ReplaceAll(r.PathValue("sha"), "-", ""), hex.EncodeToString(sum[:])) {
		fail(w, r, &web.Problem{Status: http.StatusNotFound, Cause: wire.NoRoute, Message: "that is not the fingerprint of this server's ca.pem"})
		return
	}
	web.WriteJSON(w, r, http.StatusOK, api.RootResponse{RootPEM: api.NewCertificate(f.anchor)})
}

func (f *front) public(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { f.serve(w, r, &call{}, next) }
}

// guarded finds out whose request it is, and then hands it to smallstep.
func (f *front) guarded(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w = &loginWatcher{ResponseWriter: w, r: r, accounts: f.service.Accounts}
		c := &call{ctx: r.Context(), service: f.service, visit: web.VisitOf(r)}
		if err := c.identify(r); err != nil {
			fail(w, r, err)
		} else {
			f.serve(w, r, c, next)
		}
	}
}

// A loginWatcher counts each 401 as a failed login, and beyond the limit answers
// in its place. smallstep writes its own refusals, so only the status tells.
type loginWatcher struct {
	http.ResponseWriter
	r        *http.Request
	accounts *access.Table
	answered bool
}

func (w *loginWatcher) WriteHeader(status int) {
	if status == http.StatusUnauthorized {
		if err := w.accounts.Reject(w.r.Context(), w.r.RemoteAddr); err != nil {
			fail(w.ResponseWriter, w.r, err)
			w.answered = true
			return
		}
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *loginWatcher) Write(body []byte) (int, error) {
	if w.answered {
		return len(body), nil
	}
	return w.ResponseWriter.Write(body)
}

// identify reads the body, and leaves it for smallstep to read again.
func (c *call) identify(r *http.Request) error {
	body, err := web.ReadBody(r, maxBody)
	if err != nil {
		return err
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	var fields struct {
		OTT                 string
		NotBefore, NotAfter api.TimeDuration
		TemplateData        map[string]json.RawMessage
	}
	renewal := strings.HasSuffix(r.URL.Path, "/renew")
	if !renewal && json.Unmarshal(body, &fields) != nil {
		return web.Malformed("the body is not a request of the step client")
	}
	switch {
	case len(fields.TemplateData) > 0:
		return web.Malformed("--set is not signed, and so is not heeded: the provisioner chooses the template")
	case !fields.NotBefore.IsZero() || !fields.NotAfter.IsZero():
		return web.Malformed("the template chooses the validity: leave out --not-before and --not-after")
	case fields.OTT != "":
		return c.identifyToken(fields.OTT)
	case strings.HasSuffix(r.URL.Path, "/sign") || r.TLS == nil || len(r.TLS.PeerCertificates) == 0:
		return fmt.Errorf("there is neither a one-time token nor, for a renewal, a valid certificate in TLS: %w", access.ErrCredentials)
	}
	peer, err := cert.Parse(r.TLS.PeerCertificates[0].Raw)
	if err != nil {
		return fmt.Errorf("the client's certificate: %w", access.ErrCredentials)
	}
	c.caller, c.holder, err = c.service.Holder(c.ctx, peer)
	return err
}

func (f *front) serve(w http.ResponseWriter, r *http.Request, c *call, next http.HandlerFunc) {
	// A token is used up once its signature is checked: see [call.verified].
	// That also makes the authority's own check of its start time needless.
	settings := &config.AuthConfig{DisableIssuedAtCheck: true}
	if c.token != nil {
		settings.Provisioners = provisioner.List{c.token.provisioner}
	}
	a, err := authority.NewEmbedded(
		authority.WithConfig(&config.Config{DNSNames: f.hosts, AuthorityConfig: settings}), authority.WithQuietInit(),
		authority.WithX509RootCerts(f.anchor), authority.WithX509CAService(c), authority.WithDatabase(noDatabase{}))
	if err != nil {
		fail(w, r, err)
		return
	}
	ctx := authority.NewContext(authority.NewContextWithSkipTokenReuse(r.Context()), a)
	next(w, r.WithContext(steplog.WithErrorLogger(ctx, func(_ http.ResponseWriter, r *http.Request, err error) {
		if theirs, ok := errors.AsType[*errs.Error](err); ok && theirs.Status == http.StatusUnauthorized {
			err = fmt.Errorf("%w: %w", access.ErrCredentials, err)
		}
		web.VisitOf(r).Err = err
	})))
}

// A failure passes through smallstep's wrapping, which would turn it into a
// bare 500, and then writes its own answer.
type failure struct{ error }

func (f failure) Unwrap() error                                 { return f.error }
func (f failure) Render(w http.ResponseWriter, r *http.Request) { fail(w, r, f.error) }

func fail(w http.ResponseWriter, r *http.Request, err error) {
	status, e := web.Explain(w, r, err)
	web.WriteJSON(w, r, status, errs.ErrorResponse{Status: status, Message: web.Sentence(e)})
}
