// Package est is Enrolment over Secure Transport (RFC 7030, RFC 8951). The
// label in the path is the template, and the account's name and token are the
// credentials of HTTP Basic.
package est

import (
	"context"
	"encoding/base64"
	"net/http"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/publish"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/wire"
)

type operation func(service.Caller, context.Context, ca.Request) (*ca.Issued, error)

// Mount adds EST's routes to a mux, with and without a label.
func Mount(mux *http.ServeMux, s *service.Service, p *publish.Publisher) {
	for _, base := range []string{"/.well-known/est/", "/.well-known/est/{template}/"} {
		mux.HandleFunc("GET "+base+"cacerts", func(w http.ResponseWriter, r *http.Request) {
			var certificates [][]byte
			for _, authority := range p.CAs(r.Context()) {
				certificates = append(certificates, authority.Certificate.Raw())
				for _, link := range authority.Links { // RFC 7030 4.1.3
					certificates = append(certificates, link.Raw())
				}
			}
			setType(w)
			publish.Serve(w, r, encode(certificates...))
		})
		mux.HandleFunc("GET "+base+"csrattrs", func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusNoContent) // RFC 7030 4.5.2: none are asked for
		})
		mux.Handle("POST "+base+"simpleenroll", handler(s, service.Caller.Issue))
		mux.Handle("POST "+base+"simplereenroll", handler(s, service.Caller.Reenrol))
	}
}

func handler(s *service.Service, op operation) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		issued, err := enrol(s, r, op)
		if err != nil {
			web.FailText(w, r, err)
			return
		}
		web.VisitOf(r).Warnings = issued.Warnings
		setType(w)
		_, _ = w.Write(encode(issued.Certificate.Raw())) // a client that has gone asks again
	}
}

func enrol(s *service.Service, r *http.Request, op operation) (*ca.Issued, error) {
	caller, err := web.Login(s, r, access.EST)
	if err != nil {
		return nil, err
	}
	label := r.PathValue("template")
	if offered := caller.Offered(); label == "" && len(offered) == 1 {
		label = offered[0].Name()
	}
	var request ca.Request
	if request.Template, err = caller.Template(label); err != nil {
		return nil, err
	}
	body, err := web.ReadBody(r, wire.MaxBody)
	if err != nil {
		return nil, err
	}
	if request.CSR, err = csr.Decode(body); err != nil {
		return nil, web.Malformed("the body: %v", err)
	}
	return op(caller, r.Context(), request)
}

func setType(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/pkcs7-mime; smime-type=certs-only")
	w.Header().Set("Content-Transfer-Encoding", "base64") // for clients from before RFC 8951
}

// encode breaks the lines, without which OpenSSL's base64 reads nothing.
func encode(certificates ...[]byte) (text []byte) {
	for line := range slices.Chunk(der.CertsOnly(certificates...), 48) {
		text = append(base64.StdEncoding.AppendEncode(text, line), '\n')
	}
	return text
}
