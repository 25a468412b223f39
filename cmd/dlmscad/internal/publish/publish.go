// Package publish renews the Sub-CAs' CRLs, and serves the CRLs and the CA
// certificates. It caches them in memory, so that relying parties are served
// while the store is unavailable.
package publish

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
)

const (
	// maxAge is how long a cache may add to the delay of a revocation.
	maxAge = time.Minute
	// storeTimeout is how long a request waits for the store before it is answered from memory.
	storeTimeout = time.Second
)

// A Publisher signs and serves CRLs. It is safe for concurrent use.
type Publisher struct {
	pki     *ca.PKI
	options ca.CRLOptions
	now     func() time.Time
	log     *slog.Logger

	cas    atomic.Pointer[[]ca.Info]
	faults sync.Map // name → error: why that CA cannot sign

	replacedFuture sync.Map // name → time.Time: when a CRL from the future was last replaced

	loading sync.Mutex // only one CRL is read at a time, however many clients ask
	crls    sync.Map   // name → *cachedCRL
}

type cachedCRL struct {
	info ca.CRLInfo
	der  []byte
	tag  string
}

// New returns a publisher that signs every CA's CRLs with these options.
func New(pki *ca.PKI, options ca.CRLOptions, now func() time.Time, log *slog.Logger) *Publisher {
	return &Publisher{pki: pki, options: options, now: now, log: log}
}

// Refresh reads from the store the CAs that have a certificate. If it fails, it
// returns the cached CAs with the error.
func (p *Publisher) Refresh(ctx context.Context) ([]ca.Info, error) {
	cas, err := p.pki.CAs(ctx)
	cas = slices.DeleteFunc(cas, func(c ca.Info) bool { return c.Certificate == nil })
	if err == nil {
		p.cas.Store(&cas)
	}
	return p.Known(), err
}

// Known returns the CAs as last seen, without asking the store.
func (p *Publisher) Known() []ca.Info {
	if cas := p.cas.Load(); cas != nil {
		return *cas
	}
	return nil
}

// CAs returns the CAs from the store or, if that is unavailable, from memory.
func (p *Publisher) CAs(ctx context.Context) []ca.Info {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	cas, _ := p.Refresh(ctx)
	return cas
}

// newest returns the CRL that c describes, or a later one. If the store fails, it
// returns the cached CRL, which may be nil, with the error.
func (p *Publisher) newest(ctx context.Context, c ca.Info) (*cachedCRL, error) {
	cached := func() (*cachedCRL, bool) {
		value, _ := p.crls.Load(c.Name)
		l, _ := value.(*cachedCRL)
		return l, l != nil && c.CRL != nil && l.info.Number == c.CRL.Number && l.info.ThisUpdate.Equal(c.CRL.ThisUpdate)
	}
	if l, current := cached(); current {
		return l, nil
	}
	p.loading.Lock()
	defer p.loading.Unlock()
	l, current := cached()
	if current {
		return l, nil
	}
	result, err := p.pki.NewestCRL(ctx, c.Name)
	if err != nil {
		return l, err
	}
	l = &cachedCRL{der: result.List.Raw(), tag: tagOf(result.List.Raw())}
	if c.CRL != nil {
		l.info = *c.CRL
	}
	p.crls.Store(c.Name, l)
	return l, nil
}

// Mount adds /crl/NAME.crl, /ca/NAME.crt and /ca/NAME.pem to a mux.
func (p *Publisher) Mount(mux *http.ServeMux) {
	mux.HandleFunc("GET /crl/{file}", p.handle(p.serveCRL, ".crl"))
	mux.HandleFunc("GET /ca/{file}", p.handle(serveCertificate, ".crt", ".pem"))
}

func (p *Publisher) handle(serve func(http.ResponseWriter, *http.Request, ca.Info), extensions ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		file := r.PathValue("file")
		name := strings.TrimSuffix(file, path.Ext(file))
		cas := p.CAs(r.Context())
		i := slices.IndexFunc(cas, func(c ca.Info) bool { return c.Name == name })
		if i < 0 || !slices.Contains(extensions, path.Ext(file)) {
			http.Error(w, "there is no such file: ask for a CA's name with the extension "+strings.Join(extensions, " or "), http.StatusNotFound)
			return
		}
		serve(w, r, cas[i])
	}
}

func serveCertificate(w http.ResponseWriter, r *http.Request, c ca.Info) {
	if path.Ext(r.URL.Path) == ".pem" {
		w.Header().Set("Content-Type", "application/x-pem-file")
		Serve(w, r, c.Certificate.PEM())
		return
	}
	w.Header().Set("Content-Type", "application/pkix-cert")
	Serve(w, r, c.Certificate.Raw())
}

func (p *Publisher) serveCRL(w http.ResponseWriter, r *http.Request, c ca.Info) {
	l, err := p.newest(r.Context(), c)
	if l == nil {
		web.FailText(w, r, err)
		return
	}
	w.Header().Set("Content-Type", "application/pkix-crl")
	serveTagged(w, r, l.der, l.tag)
}

// Serve sends public content that caches may keep for a short while, and then
// check by its ETag. There is no Last-Modified: two CRLs can share a second.
func Serve(w http.ResponseWriter, r *http.Request, content []byte) {
	serveTagged(w, r, content, tagOf(content))
}

func serveTagged(w http.ResponseWriter, r *http.Request, content []byte, tag string) {
	w.Header().Set("Cache-Control", fmt.Sprintf("public, max-age=%.0f", maxAge.Seconds()))
	w.Header().Set("ETag", tag)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
}

func tagOf(content []byte) string {
	sum := sha256.Sum256(content)
	return fmt.Sprintf(`"%x"`, sum[:16])
}
