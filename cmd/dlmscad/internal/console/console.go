// Package console is the server's read-only web console. Start with [Mount].
//
// The pages are rendered here and run no script. They read through a
// [service.Caller], so a reader sees in them what the API would show.
package console

import (
	"context"
	"net/http"
	"time"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
)

const (
	homePath  = "/console/"
	loginPath = homePath + "login"
	listPath  = homePath + "certificates"

	downloadPath = listPath + ".csv"

	// storeTimeout is how long a page waits for the store before it says so.
	storeTimeout = 15 * time.Second

	contentPolicy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

type console struct {
	*service.Service
	downloads chan struct{} // a semaphore
}

// An exchange is one request and its answer.
type exchange struct {
	console
	w      http.ResponseWriter
	r      *http.Request
	ctx    context.Context
	now    time.Time
	reader service.Caller // without an Account before login
}

// Mount adds the console to a mux, under /console/, and redirects / there.
func Mount(mux *http.ServeMux, s *service.Service) {
	mux.Handle("GET /{$}", http.RedirectHandler(homePath, http.StatusSeeOther))
	mux.Handle(homePath, handler(s))
}

func handler(s *service.Service) http.Handler {
	c := console{s, make(chan struct{}, maxDownloads)}
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+homePath+"assets/{name}", serveAsset)
	mux.Handle("GET "+loginPath, c.public((*exchange).showLogin))
	mux.Handle("POST "+loginPath, c.public((*exchange).logIn))
	mux.Handle("POST "+homePath+"logout", c.public((*exchange).logOut))
	mux.Handle("GET "+homePath+"{$}", c.private((*exchange).showOverview))
	mux.Handle("GET "+listPath, c.private((*exchange).showList))
	mux.Handle("GET "+listPath+"/{ca}/{serial}", c.private((*exchange).showCertificate))
	mux.Handle("GET "+listPath+"/{ca}/{serial}/{format}", c.private((*exchange).download))
	mux.Handle("GET "+downloadPath, c.private((*exchange).downloadList))
	mux.Handle("GET "+homePath+"lots", c.private((*exchange).showLots))
	mux.Handle("GET "+homePath+"lot", c.private((*exchange).showLot))
	mux.Handle("GET "+logPath, c.private((*exchange).showLog))
	mux.Handle("GET "+homePath, c.private(func(*exchange) error { return errNoPage }))

	origins := http.NewCrossOriginProtection()
	origins.SetDenyHandler(c.public(func(*exchange) error { return errCrossOrigin }))
	return withHeaders(origins.Handler(mux))
}

func withHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", contentPolicy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cross-Origin-Opener-Policy", "same-origin")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Referrer-Policy", "same-origin") // with no-referrer, forms would post "Origin: null"
		h.Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}

// public serves a page that needs no session.
func (c console) public(page func(*exchange) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), storeTimeout)
		defer cancel()
		x := &exchange{console: c, w: w, r: r, ctx: ctx, now: c.Now().UTC()}
		if err := page(x); err != nil {
			x.fail(err)
		}
	})
}
