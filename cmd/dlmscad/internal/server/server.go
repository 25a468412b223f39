// Package server assembles the online CA: its protocols, its limits, its log
// and metrics, its start and its stop.
package server

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/api"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/config"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/console"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/est"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/ocsp"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/publish"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/step"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
)

// Timeouts are the server's time limits.
type Timeouts struct {
	Header  time.Duration // for the TLS handshake, and then for a request's header
	Request time.Duration // for a whole request to arrive
	Work    time.Duration // for the response to be ready
	Answer  time.Duration // for the client to read the response
	Idle    time.Duration
	Store   time.Duration // for each wait for the store
	Stop    time.Duration // for running requests, at shutdown
}

// DefaultTimeouts are those that docs/server.md states.
var DefaultTimeouts = Timeouts{
	Header: 10 * time.Second, Request: 30 * time.Second, Work: time.Minute, Answer: 5 * time.Minute,
	Idle: 2 * time.Minute, Store: 5 * time.Second, Stop: 30 * time.Second,
}

// Options configure a server. Every field must be set.
type Options struct {
	Dir        string
	Config     *config.Config
	Passphrase func(key string) ([]byte, error)
	Log        *slog.Logger
	Now        func() time.Time
	Timeouts   Timeouts
}

// A Server is an online CA whose keys are open.
type Server struct {
	opts      Options
	service   *service.Service
	publisher *publish.Publisher
	ocsp      *ocsp.Handler // nil unless OCSP is on
	identity  *config.Identity
	metrics   *metrics
}

// New opens the PKI and its Sub-CAs' keys, and signs the CRLs that are due.
func New(ctx context.Context, opts Options) (_ *Server, err error) {
	offered, err := config.Templates(opts.Dir)
	if err != nil {
		return nil, err
	}
	passphrases := &passphraseCache{ask: opts.Passphrase}
	defer passphrases.stopAsking()
	pki, err := ca.Open(ctx, opts.Dir, ca.Options{
		Online: true, Passphrase: passphrases.get, Wait: opts.Timeouts.Store, Now: opts.Now,
		Warn: func(message string) { opts.Log.Warn(cli.Reword(message)) },
	})
	if err != nil {
		return nil, err
	}
	crlOptions := ca.CRLOptions{Validity: time.Duration(opts.Config.CRLValidity), DropExpired: opts.Config.CRLDropExpired}
	s := &Server{opts: opts, publisher: publish.New(pki, crlOptions, opts.Now, opts.Log)}
	s.metrics = newMetrics(s)
	if opts.Config.OCSP {
		s.ocsp = ocsp.New(pki, opts.Log, s.metrics.countOCSP)
	}
	s.service = &service.Service{PKI: pki, Accounts: access.NewTable(pki.Store(), opts.Now), Templates: offered, Now: opts.Now, Count: s.metrics.count}
	s.identity, err = opts.Config.Identity(passphrases.get, opts.Now())
	if err == nil {
		err = s.publisher.Start(ctx)
	} else {
		err = s.explainIdentityError(ctx, err)
	}
	if err != nil {
		_ = pki.Close() // the first error is the one to show
		return nil, err
	}
	return s, nil
}

// explainIdentityError adds the fix for a passphrase that opens the Sub-CAs'
// keys but not that of the server's own CA, as after a lost passphrase and a
// rollover. A passphrase that opens neither was probably mistyped.
func (s *Server) explainIdentityError(ctx context.Context, err error) error {
	if !errors.Is(err, keys.ErrPassphrase) || s.opts.Config.TLSKey != "" || s.publisher.OpenKeys(ctx) != nil {
		return err
	}
	return hint.With(err, "this key for HTTPS has a different passphrase from the Sub-CA's key: change it with dlmsca passphrase. "+
		"If that passphrase is lost, move ca-key.pem, ca.pem and config.yaml out of %s, run dlmscad init, and give the clients the new ca.pem",
		config.Folder(s.opts.Dir))
}

// Close releases the store.
func (s *Server) Close() error { return s.service.PKI.Close() }

// publicRoutes are the only ones that are also served without TLS. They need no
// login, and what they return is signed.
func (s *Server) publicRoutes() *http.ServeMux {
	mux := http.NewServeMux()
	s.publisher.Mount(mux)
	if s.ocsp != nil {
		s.ocsp.Mount(mux)
	}
	return mux
}

// routes are all that is served over HTTPS.
func (s *Server) routes() *http.ServeMux {
	mux := s.publicRoutes()
	api.Mount(mux, s.service)
	est.Mount(mux, s.service, s.publisher, s.opts.Config.ESTLineBreaks)
	step.Mount(mux, s.service, s.opts.Config.Hosts, s.identity.Anchor)
	console.Mount(mux, s.service)
	mux.HandleFunc("GET /healthz", s.health)
	mux.HandleFunc("GET /readyz", s.ready)
	mux.HandleFunc("GET /metrics", s.serveMetrics)
	return mux
}

func (s *Server) httpServer(mux *http.ServeMux) *http.Server {
	t := s.opts.Timeouts
	return &http.Server{
		Handler:           s.observe(http.NewCrossOriginProtection().Handler(ocsp.EscapeSlashes(mux))),
		ReadHeaderTimeout: t.Header, ReadTimeout: t.Request, WriteTimeout: t.Answer, IdleTimeout: t.Idle,
		MaxHeaderBytes: 32 << 10,
		HTTP2:          &http.HTTP2Config{MaxConcurrentStreams: 64, WriteByteTimeout: t.Request},
		ErrorLog:       slog.NewLogLogger(s.opts.Log.Handler(), slog.LevelInfo),
	}
}

// Serve answers on a listener, and at any http_listen, until the context ends. It
// then lets running requests finish.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	plainListener, err := s.listenPlain()
	if err != nil {
		_ = listener.Close() // it has accepted nothing
		return err
	}
	var background sync.WaitGroup
	defer background.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	background.Go(func() { s.publisher.Run(ctx) })
	background.Go(func() { s.probe(ctx) })
	background.Go(func() { s.countExpiring(ctx) })
	background.Go(func() { s.pruneUsedTokens(ctx) })
	if s.ocsp != nil {
		// This comes after all that can fail at the start, so that a server
		// which is restarted in a loop does not issue a certificate each time.
		s.ocsp.Renew(ctx)
		background.Go(func() { s.ocsp.Run(ctx) })
	}

	secure := s.httpServer(s.routes())
	secure.TLSConfig = &tls.Config{GetConfigForClient: s.tlsConfig}
	servers := []*http.Server{secure}
	failed := make(chan error, 2)
	go func() { failed <- secure.ServeTLS(s.limit(listener), "", "") }()
	attributes := []any{"address", listener.Addr().String(), "hosts", s.opts.Config.Hosts, "store", s.service.PKI.Store().String()}
	if plainListener != nil {
		plain := s.httpServer(s.publicRoutes())
		servers = append(servers, plain)
		// Its connections are counted apart, so that anonymous clients cannot lock the stations out.
		go func() { failed <- plain.Serve(s.limit(plainListener)) }()
		attributes = append(attributes, "http_address", plainListener.Addr().String())
	}
	s.opts.Log.Info("listening", attributes...)
	select {
	case err = <-failed:
	case <-ctx.Done():
	}
	s.stop(context.WithoutCancel(ctx), servers)
	return err
}

// listenPlain returns nil if http_listen is not set.
func (s *Server) listenPlain() (net.Listener, error) {
	if s.opts.Config.HTTPListen == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", s.opts.Config.HTTPListen)
	return listener, hint.With(err, "choose another http_listen in %s", config.Path(s.opts.Dir))
}

func (s *Server) stop(ctx context.Context, servers []*http.Server) {
	s.opts.Log.Info("stopping")
	ctx, cancel := context.WithTimeout(ctx, s.opts.Timeouts.Stop)
	defer cancel()
	var all sync.WaitGroup
	for _, server := range servers {
		all.Go(func() {
			if err := server.Shutdown(ctx); err != nil {
				s.opts.Log.Warn("aborting the requests that are still running")
				_ = server.Close() // Shutdown has closed the listener
			}
		})
	}
	all.Wait()
}

func (s *Server) certificate() *tls.Certificate {
	certificate, err := s.identity.Certificate(s.opts.Now())
	if err != nil {
		s.opts.Log.Error("keeping the old certificate for HTTPS", "error", err)
	}
	return certificate
}

// tlsConfig asks for a client's certificate but does not verify it. Only EST's
// re-enrolment and step's renewal and revocation use one, and they check it
// against the store.
func (s *Server) tlsConfig(*tls.ClientHelloInfo) (*tls.Config, error) {
	// With our CAs named, a browser does not offer its user's other certificates.
	issuers := x509.NewCertPool()
	for _, c := range s.publisher.Known() {
		issuers.AddCert(&x509.Certificate{Raw: c.Certificate.Raw(), RawSubject: c.Certificate.Subject().Raw()})
	}
	return &tls.Config{
		Certificates: []tls.Certificate{*s.certificate()}, MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"},
		ClientAuth: tls.RequestClientCert, ClientCAs: issuers,
		// strongSwan's EST client reads an answer in at most two steps, and fails if
		// it arrives in several small records.
		DynamicRecordSizingDisabled: true,
	}, nil
}

func (s *Server) pruneUsedTokens(ctx context.Context) {
	for {
		more, err := step.PruneUsedTokens(ctx, s.service)
		if err != nil && ctx.Err() == nil {
			s.opts.Log.Warn("used one-time tokens could not be deleted", "error", err)
		}
		pause := 10 * time.Minute
		if more {
			pause = time.Second
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}
