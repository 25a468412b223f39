// Package ocsp serves the engine's OCSP responder over HTTP (RFC 6960 appendix A),
// and keeps its certificates renewed.
package ocsp

import (
	"context"
	"encoding/base64"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
)

// storeTimeout is how long a request waits for the store before it gets tryLater.
// Clients wait in the middle of a TLS handshake, and give up after a few seconds.
const storeTimeout = 3 * time.Second

// A Handler answers OCSP requests. It is safe for concurrent use.
type Handler struct {
	responder *ca.Responder
	log       *slog.Logger
	count     func(ca.OCSPResult)
	statuses  atomic.Pointer[[]ca.ResponderStatus]
}

// New returns a handler that passes each result to count.
func New(pki *ca.PKI, log *slog.Logger, count func(ca.OCSPResult)) *Handler {
	return &Handler{responder: pki.NewResponder(), log: log, count: count}
}

// Mount adds /ocsp to a mux, which must be wrapped in [EscapeSlashes].
func (h *Handler) Mount(mux *http.ServeMux) {
	mux.HandleFunc("POST /ocsp", h.post)
	mux.HandleFunc("POST /ocsp/{$}", h.post)
	mux.HandleFunc("GET /ocsp/{request...}", h.get)
}

// EscapeSlashes keeps a mux from redirecting a GET request whose base64 has two
// slashes in a row. Many clients do not percent-encode them.
func EscapeSlashes(mux http.Handler) http.Handler {
	const prefix = "/ocsp/"
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if request, ok := strings.CutPrefix(r.URL.Path, prefix); ok {
			// The base64 never begins with a slash, but the client's URL may end in one.
			request = strings.TrimLeft(request, "/")
			r.URL.Path = prefix + request
			r.URL.RawPath = prefix + url.PathEscape(request)
		}
		mux.ServeHTTP(w, r)
	})
}

// post does not check the Content-Type, which some clients leave out.
func (h *Handler) post(w http.ResponseWriter, r *http.Request) {
	// The engine refuses a body that is too large or incomplete, in the protocol's own way.
	request, _ := io.ReadAll(io.LimitReader(r.Body, ca.MaxOCSPRequest+1))
	h.respond(w, r, request)
}

// base64Variants undoes the URL-safe alphabet, and a proxy's decoding of "+".
var base64Variants = strings.NewReplacer("-", "+", "_", "/", " ", "+", "=", "")

func (h *Handler) get(w http.ResponseWriter, r *http.Request) {
	request, err := base64.RawStdEncoding.DecodeString(base64Variants.Replace(r.PathValue("request")))
	if err != nil {
		request = nil
	}
	h.respond(w, r, request)
}

func (h *Handler) respond(w http.ResponseWriter, r *http.Request, request []byte) {
	ctx, cancel := context.WithTimeout(r.Context(), storeTimeout)
	defer cancel()
	response := h.responder.Respond(ctx, request)
	web.LogOf(r).Err = response.Err
	for _, result := range response.Results {
		h.count(result)
	}
	// A cached "good" would hide a revocation.
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Type", "application/ocsp-response")
	_, _ = w.Write(response.DER) // a client that has disconnected will ask again
}
