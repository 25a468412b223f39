// Package est is Enrolment over Secure Transport (RFC 7030, RFC 8951). The
// label in the path is the template, and the account's name and token are the
// credentials of HTTP Basic. A client may also re-enrol with its certificate.
package est

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/publish"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/der"
)

// A server answers EST's requests.
type server struct {
	service    *service.Service
	publisher  *publish.Publisher
	lineBreaks *bool // if nil, breaksLines decides for each request
}

// Mount adds EST's routes to a mux, with and without a label. Unless lineBreaks
// is nil, it says whether the base64 of every answer is broken into lines.
func Mount(mux *http.ServeMux, s *service.Service, p *publish.Publisher, lineBreaks *bool) {
	est := &server{service: s, publisher: p, lineBreaks: lineBreaks}
	for _, base := range []string{"/.well-known/est/", "/.well-known/est/{template}/"} {
		mux.HandleFunc("GET "+base+"cacerts", est.caCerts)
		mux.HandleFunc("GET "+base+"csrattrs", func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusNoContent) // RFC 7030 4.5.2: no attributes are required
		})
		mux.Handle("POST "+base+"simpleenroll", est.handler(est.enrol))
		mux.Handle("POST "+base+"simplereenroll", est.handler(est.reenrol))
	}
}

func (s *server) caCerts(w http.ResponseWriter, r *http.Request) {
	var certificates [][]byte
	for _, authority := range s.publisher.CAs(r.Context()) {
		if authority.Foreign { // A client installs these certificates as its trust anchors.
			continue
		}
		certificates = append(certificates, authority.Certificate.Raw())
		for _, link := range authority.Links { // RFC 7030 4.1.3
			certificates = append(certificates, link.Raw())
		}
	}
	setType(w)
	w.Header().Add("Vary", "User-Agent, Accept")
	publish.Serve(w, r, s.encode(r, certificates...))
}

func (s *server) handler(operation func(*http.Request) (*ca.Issued, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		issued, err := operation(r)
		if err != nil {
			web.FailText(w, r, err)
			return
		}
		web.LogOf(r).Warnings = issued.Warnings
		body := s.encode(r, issued.Certificate.Raw())
		setType(w)
		w.Header().Set("Content-Length", strconv.Itoa(len(body))) // strongSwan reads no chunked answer
		_, _ = w.Write(body)                                      // a client that has disconnected will retry
	}
}

func (s *server) enrol(r *http.Request) (*ca.Issued, error) {
	return web.LoginAndIssue(s.service, r, access.EST, func(caller service.Caller) (*ca.Issued, error) {
		request, err := readRequest(caller, r)
		if err != nil {
			return nil, err
		}
		return caller.Issue(r.Context(), request)
	})
}

// reenrol authenticates by the token if there is one, and otherwise by the TLS client certificate.
func (s *server) reenrol(r *http.Request) (*ca.Issued, error) {
	if r.Header.Get("Authorization") == "" && r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		return s.reenrolByCertificate(r)
	}
	caller, err := web.Login(s.service, r, access.EST)
	if err != nil {
		return nil, err
	}
	request, err := readRequest(caller, r)
	if err != nil {
		return nil, err
	}
	return caller.Reenrol(r.Context(), request)
}

func (s *server) reenrolByCertificate(r *http.Request) (*ca.Issued, error) {
	peer, err := cert.Parse(r.TLS.PeerCertificates[0].Raw)
	if err != nil {
		return nil, fmt.Errorf("the client's certificate: %w", access.ErrCredentials)
	}
	request, err := readCSR(r)
	if err != nil {
		return nil, err
	}
	issued, account, err := s.service.ReenrolByCertificate(r.Context(), peer, r.PathValue("template"), request)
	web.LogOf(r).Account = account
	if errors.Is(err, access.ErrCredentials) {
		if err := s.service.Accounts.Reject(r.Context(), r.RemoteAddr); err != nil {
			return nil, err
		}
	}
	return issued, err
}

// readRequest reads the request of an account that has logged in with a token.
func readRequest(caller service.Caller, r *http.Request) (request ca.Request, err error) {
	label := r.PathValue("template")
	if offered := caller.Offered(); label == "" && len(offered) == 1 {
		label = offered[0].Name()
	}
	request.Template, err = caller.Template(label)
	if err != nil {
		return request, err
	}
	request.CSR, err = readCSR(r)
	return request, err
}

func readCSR(r *http.Request) (*csr.Request, error) {
	body, err := web.ReadBody(r, wire.MaxBody)
	if err != nil {
		return nil, err
	}
	request, err := csr.Decode(body)
	if err != nil {
		return nil, web.Malformed("the body: %v", err)
	}
	return request, nil
}

func setType(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/pkcs7-mime; smime-type=certs-only")
	w.Header().Set("Content-Transfer-Encoding", "base64") // for clients from before RFC 8951
}

// breaksLines chooses between two forms of base64. RFC 8951 requires clients to read
// both, but OpenSSL's decoder needs line breaks and strongSwan 5.9.8 fails on
// them. strongSwan's requests are recognised by having neither User-Agent nor Accept.
func (s *server) breaksLines(r *http.Request) bool {
	if s.lineBreaks != nil {
		return *s.lineBreaks
	}
	return r.UserAgent() != "" || r.Header.Get("Accept") != ""
}

// encode returns the certificates as a certs-only PKCS#7, in base64.
func (s *server) encode(r *http.Request, certificates ...[]byte) (text []byte) {
	message := der.CertsOnly(certificates...)
	if !s.breaksLines(r) {
		return base64.StdEncoding.AppendEncode(nil, message)
	}
	for line := range slices.Chunk(message, 48) {
		text = append(base64.StdEncoding.AppendEncode(text, line), '\n')
	}
	return text
}
