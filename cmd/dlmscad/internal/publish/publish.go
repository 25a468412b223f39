// Package publish keeps the Sub-CAs' CRLs fresh, and serves what is public: the
// CRLs and the CAs' certificates. It remembers them, so that relying parties are
// served while the store is away.
package publish

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"math/big"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/store"
)

const (
	// maxAge is how long a cache may add to the delay of a revocation.
	maxAge = time.Minute
	// patience is how long a visitor waits for the store before memory answers.
	patience = time.Second
)

// A CA is one that has a certificate, as the store last showed it.
type CA struct {
	*store.CA
	Certificate *cert.Certificate
}

// IsRoot reports whether the CA is a root, whose key the server never opens.
func (c CA) IsRoot() bool {
	return c.Parent == "" && c.Certificate.Subject().Equal(c.Certificate.Issuer())
}

func (c CA) signsHere() bool {
	return !c.IsRoot() && (c.Status == store.Active || c.Status == store.Retired)
}

// A Publisher is safe for concurrent use.
type Publisher struct {
	pki      *ca.PKI
	validity time.Duration
	now      func() time.Time
	log      *slog.Logger

	cas    atomic.Pointer[[]CA]
	faults sync.Map // name → error: why that CA cannot sign

	loading sync.Mutex // one CRL at a time is read, however many ask
	lists   sync.Map   // name → *list
}

type list struct {
	number *big.Int
	der    []byte
	tag    string
}

// New returns a publisher whose CRLs last for validity.
func New(pki *ca.PKI, validity time.Duration, now func() time.Time, log *slog.Logger) *Publisher {
	return &Publisher{pki: pki, validity: validity, now: now, log: log}
}

// Refresh reads the CAs from the store. If it fails, it returns those known.
func (p *Publisher) Refresh(ctx context.Context) ([]CA, error) {
	var cas []CA
	err := p.pki.Store().View(ctx, func(tx *store.Tx) error {
		records, err := tx.CAs()
		for _, record := range records {
			if record.Certificate == nil {
				continue
			}
			c, err := cert.Parse(record.Certificate)
			if err != nil {
				return fmt.Errorf("the certificate of CA %q: %w", record.Name, err)
			}
			cas = append(cas, CA{record, c})
		}
		return err
	})
	if err == nil {
		p.cas.Store(&cas)
	}
	return p.Known(), err
}

// Known returns the CAs as last seen, without asking the store.
func (p *Publisher) Known() []CA {
	if cas := p.cas.Load(); cas != nil {
		return *cas
	}
	return nil
}

// CAs returns the CAs from the store or, if that is away, from memory.
func (p *Publisher) CAs(ctx context.Context) []CA {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	cas, _ := p.Refresh(ctx)
	return cas
}

// newest returns a CA's CRL: the one that c names or a later one, or failing
// that, with the error, whichever is in memory.
func (p *Publisher) newest(ctx context.Context, c CA) (*list, error) {
	held := func() (*list, bool) {
		value, _ := p.lists.Load(c.Name)
		l, _ := value.(*list)
		return l, l != nil && c.CRL.Number != nil && l.number.Cmp(c.CRL.Number) >= 0
	}
	if l, current := held(); current {
		return l, nil
	}
	p.loading.Lock()
	defer p.loading.Unlock()
	l, current := held()
	if current {
		return l, nil
	}
	made, err := p.pki.NewestCRL(ctx, c.Name)
	if err != nil {
		return l, err
	}
	l = &list{number: c.CRL.Number, der: made.List.Raw(), tag: tagOf(made.List.Raw())}
	if l.number == nil {
		l.number = new(big.Int)
	}
	p.lists.Store(c.Name, l)
	return l, nil
}

// Mount adds /crl/NAME.crl, /ca/NAME.crt and /ca/NAME.pem to a mux.
func (p *Publisher) Mount(mux *http.ServeMux) {
	mux.HandleFunc("GET /crl/{file}", p.handle(p.serveCRL, ".crl"))
	mux.HandleFunc("GET /ca/{file}", p.handle(serveCertificate, ".crt", ".pem"))
}

func (p *Publisher) handle(serve func(http.ResponseWriter, *http.Request, CA), endings ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		file := r.PathValue("file")
		name := strings.TrimSuffix(file, path.Ext(file))
		cas := p.CAs(r.Context())
		i := slices.IndexFunc(cas, func(c CA) bool { return c.Name == name })
		if i < 0 || !slices.Contains(endings, path.Ext(file)) {
			http.Error(w, "there is no such file: ask for a CA's name with the ending "+strings.Join(endings, " or "), http.StatusNotFound)
			return
		}
		serve(w, r, cas[i])
	}
}

func serveCertificate(w http.ResponseWriter, r *http.Request, c CA) {
	if path.Ext(r.URL.Path) == ".pem" {
		w.Header().Set("Content-Type", "application/x-pem-file")
		Serve(w, r, c.Certificate.PEM())
		return
	}
	w.Header().Set("Content-Type", "application/pkix-cert")
	Serve(w, r, c.Certificate.Raw())
}

func (p *Publisher) serveCRL(w http.ResponseWriter, r *http.Request, c CA) {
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
