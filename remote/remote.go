// Package remote is the client of an online CA, dlmscad.
//
// Start with [New]. A [Client] has the methods of a [ca.PKI] that a station
// needs, so packages batch and personalise take either. As with a PKI, a refused
// request returns a [*ca.Refusal]. A missing permission has the cause [ca.Forbidden].
// After any other error, the same call can safely be retried.
package remote

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/hint"
)

var (
	// ErrToken means that the server does not accept the token, or has had too
	// many bad ones from this address.
	ErrToken = errors.New("the token is not accepted")
	// ErrUnavailable means that the server or its store is unavailable. A retry may succeed.
	ErrUnavailable = errors.New("the server is unavailable")
)

// Options configure a [Client]. Only Token is required.
type Options struct {
	// Token is what "dlmscad access add" printed.
	Token string
	// Roots are the trust anchors for the server's certificate. The default is the system's.
	Roots *x509.CertPool
	// Timeout limits each exchange with the server. The default is 90 seconds.
	Timeout time.Duration
	// Patience is how long a call keeps retrying while the server reports that it
	// is busy or that its store is unavailable. The default is not to retry.
	Patience time.Duration
}

// A Client talks to one online CA. It is safe for concurrent use.
type Client struct {
	base      string
	opts      Options
	http      *http.Client
	templates sync.Map // name → *templates.Template
}

const (
	maxResponse = 64 << 20
	retryEvery  = time.Second
)

// New returns a client of the server at a URL such as https://ca.example.com:8443.
// It does not connect yet. It honours HTTPS_PROXY, and follows no redirect.
func New(serverURL string, opts Options) (*Client, error) {
	u, err := url.Parse(strings.TrimSpace(serverURL))
	// The URL is not quoted, because it might be or contain a token.
	if err != nil || u.Scheme != "https" || u.Hostname() == "" || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return nil, errors.New("the server's URL must be like https://ca.example.com:8443, without a user or a query")
	}
	opts.Token = strings.TrimSpace(opts.Token)
	if opts.Token == "" || strings.ContainsFunc(opts.Token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("the token must be one word of printable ASCII, as the server's operator received it")
	}
	return &Client{base: strings.TrimRight(u.String(), "/"), opts: opts, http: &http.Client{
		Timeout:       cmp.Or(opts.Timeout, 90*time.Second),
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, TLSClientConfig: &tls.Config{RootCAs: opts.Roots, MinVersion: tls.VersionTLS12},
			TLSHandshakeTimeout: 15 * time.Second, MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute,
		},
	}}, nil
}

// Close drops the idle connections.
func (c *Client) Close() error {
	c.http.CloseIdleConnections()
	return nil
}

// call sends request with POST, or uses GET if request is nil. Every route is
// idempotent, so it can be retried.
func (c *Client) call(ctx context.Context, path string, request, response any) (err error) {
	method := http.MethodGet
	var body []byte
	if request != nil {
		method = http.MethodPost
		if body, err = json.Marshal(request); err != nil {
			return err
		}
	}
	deadline := time.Now().Add(c.opts.Patience)
	for {
		status, data, err := c.exchange(ctx, method, path, body)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil:
			return c.unreachable(err)
		case status/100 == 2:
			if err := json.Unmarshal(data, response); err != nil {
				return c.badResponse("its response cannot be read (%.200s)", err)
			}
			return nil
		case status != http.StatusServiceUnavailable || time.Until(deadline) < retryEvery:
			return c.failure(status, data)
		}
		select {
		case <-ctx.Done():
		case <-time.After(retryEvery):
		}
	}
}

func (c *Client) exchange(ctx context.Context, method, path string, body []byte) (status int, data []byte, err error) {
	request, err := http.NewRequestWithContext(ctx, method, c.base+wire.Base+path, bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	request.Header.Set("Authorization", "Bearer "+c.opts.Token)
	request.Header.Set("Content-Type", "application/json")
	request.Header["Idempotency-Key"] = nil // lets net/http resend on a connection that has gone stale
	response, err := c.http.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	data, err = io.ReadAll(io.LimitReader(response.Body, maxResponse))
	return response.StatusCode, data, err
}

func (c *Client) unreachable(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	if _, ok := errors.AsType[x509.HostnameError](err); ok {
		return hint.With(fmt.Errorf("%s: %w", c.base, err), "use one of the hosts in the server's config.yaml")
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return hint.Suggest(fmt.Errorf("%s: %w", c.base, err), hint.TrustServerCA)
	}
	return hint.With(fmt.Errorf("%s: %w: %w", c.base, ErrUnavailable, err), "it is safe to try again")
}

func (c *Client) badResponse(format string, args ...any) error {
	return hint.With(fmt.Errorf("%s: %s", c.base, fmt.Sprintf(format, args...)), "check that the URL is that of a dlmscad")
}

func (c *Client) failure(status int, data []byte) error {
	var f wire.Failure
	_ = json.Unmarshal(data, &f) // an error page from a proxy leaves f empty
	switch {
	case f.Error.IsRefusal():
		return f.Error.Refusal()
	case f.Error.Cause == wire.Unauthenticated || f.Error.Cause == wire.TooManyFailures:
		return hint.With(fmt.Errorf("%s: %w: %s", c.base, ErrToken, f.Error.Message), "%s", f.Error.Hint)
	case status == http.StatusServiceUnavailable || status == http.StatusBadGateway || status == http.StatusGatewayTimeout:
		return c.unreachable(errors.New(cmp.Or(f.Error.Message, http.StatusText(status))))
	case f.Error.Cause == "":
		return c.badResponse("it responded with status %d", status)
	}
	return hint.With(fmt.Errorf("%s: %s", c.base, f.Error.Message), "%s", f.Error.Hint)
}
