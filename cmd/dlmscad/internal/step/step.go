// Package step lets the stock step client bootstrap, sign, renew and revoke,
// through smallstep's authority.
//
// That authority verifies the one-time tokens and checks that a request matches its token.
// It decides nothing else: each request gets an authority of its own, which knows
// one provisioner, built from the current account, and which signs and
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

type handler struct {
	service *service.Service
	hosts   []string
	anchor  *x509.Certificate // the CA for HTTPS, which step calls the root
}

// Mount adds the routes that the step client uses to a mux.
func Mount(mux *http.ServeMux, s *service.Service, hosts []string, anchor *x509.Certificate) {
	h := &handler{s, hosts, anchor}
	for _, base := range []string{"", "/1.0"} {
		mux.HandleFunc("GET "+base+"/health", api.Health)
		mux.Handle("GET "+base+"/version", h.public(api.Version))
		mux.Handle("GET "+base+"/roots", h.public(api.Roots))
		mux.Handle("GET "+base+"/roots.pem", h.public(api.RootsPEM))
		mux.HandleFunc("GET "+base+"/root/{sha}", h.root)
		mux.HandleFunc("GET "+base+"/provisioners", h.provisioners)
		mux.HandleFunc("GET "+base+"/provisioners/{kid}/encrypted-key", h.encryptedKey)
		mux.Handle("POST "+base+"/sign", h.authenticated(api.Sign))
		mux.Handle("POST "+base+"/renew", h.authenticated(api.Renew))
		mux.Handle("POST "+base+"/revoke", h.authenticated(api.Revoke))
		mux.HandleFunc("POST "+base+"/rekey", func(w http.ResponseWriter, r *http.Request) {
			fail(w, r, &web.Problem{Status: http.StatusNotImplemented, Cause: wire.NoRoute,
				Message: "step cannot replace a certificate with one for a new key: use EST's simplereenroll, or the JSON API with \"replace\": true"})
		})
	}
}

func (h *handler) root(w http.ResponseWriter, r *http.Request) {
	sum := sha256.Sum256(h.anchor.Raw)
	if !strings.EqualFold(strings.ReplaceAll(r.PathValue("sha"), "-", ""), hex.EncodeToString(sum[:])) {
		fail(w, r, &web.Problem{Status: http.StatusNotFound, Cause: wire.NoRoute, Message: "that is not the fingerprint of this server's ca.pem"})
		return
	}
	web.WriteJSON(w, r, http.StatusOK, api.RootResponse{RootPEM: api.NewCertificate(h.anchor)})
}

func (h *handler) public(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { h.serve(w, r, &call{}, next) }
}

// authenticated identifies the client's account, and then passes the request to smallstep.
func (h *handler) authenticated(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w = &loginWatcher{ResponseWriter: w, r: r, accounts: h.service.Accounts}
		c := &call{ctx: r.Context(), service: h.service, requestLog: web.LogOf(r)}
		if err := c.identify(r); err != nil {
			fail(w, r, err)
		} else {
			h.serve(w, r, c, next)
		}
	}
}

// A loginWatcher counts each 401 as a failed login, and over the limit replaces it
// with 429. smallstep writes its own errors, so the status is the only sign of one.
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
		return web.Malformed("--set is refused, because it is not signed: the provisioner chooses the template")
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
	c.caller, c.holder, err = c.service.LoginByCertificate(c.ctx, peer)
	return err
}

func (h *handler) serve(w http.ResponseWriter, r *http.Request, c *call, next http.HandlerFunc) {
	// A token is used up once its signature is checked: see [call.verified].
	// That also makes the authority's own check of its start time needless.
	settings := &config.AuthConfig{DisableIssuedAtCheck: true}
	if c.token != nil {
		settings.Provisioners = provisioner.List{c.token.provisioner}
	}
	a, err := authority.NewEmbedded(
		authority.WithConfig(&config.Config{DNSNames: h.hosts, AuthorityConfig: settings}), authority.WithQuietInit(),
		authority.WithX509RootCerts(h.anchor), authority.WithX509CAService(c), authority.WithDatabase(noDatabase{}))
	if err != nil {
		fail(w, r, err)
		return
	}
	ctx := authority.NewContext(authority.NewContextWithSkipTokenReuse(r.Context()), a)
	next(w, r.WithContext(steplog.WithErrorLogger(ctx, func(_ http.ResponseWriter, r *http.Request, err error) {
		if stepError, ok := errors.AsType[*errs.Error](err); ok && stepError.Status == http.StatusUnauthorized {
			err = fmt.Errorf("%w: %w", access.ErrCredentials, err)
		}
		web.LogOf(r).Err = err
	})))
}

// A renderedError passes through smallstep's wrapping, which would turn it into a
// bare 500, and then writes its own answer.
type renderedError struct{ error }

func (e renderedError) Unwrap() error                                 { return e.error }
func (e renderedError) Render(w http.ResponseWriter, r *http.Request) { fail(w, r, e.error) }

func fail(w http.ResponseWriter, r *http.Request, err error) {
	status, e := web.Explain(w, r, err)
	web.WriteJSON(w, r, status, errs.ErrorResponse{Status: status, Message: web.TextWithHint(e)})
}
