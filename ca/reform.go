package ca

import (
	"context"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A Result is a CA after a call has made or changed it.
type Result struct {
	Info
	// Request is for the CA's parent to sign, if the call made one.
	Request *csr.Request `json:"-"`
	// Above are the CAs above it, as far as they are known, the root last.
	Above []Info `json:"above,omitempty"`
	// Notes say what else was done.
	Notes    []string `json:"notes,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// A reform is one transaction that changes the CAs. Its roster follows its own
// writes.
type reform struct {
	*roster
	p     *PKI
	tx    *store.Tx
	actor string

	notes, warnings []string
}

func errOnline() error { return refuse(CannotIssue, "CAs are never made or changed online") }

// reform runs change, commits, and returns the named CA.
//
// Key files are written before the commit and certificate files after it. So a
// crash leaves either a key that nothing refers to, which the same command
// moves aside, or a certificate's file missing or out of date, which the next
// reform or signature heals.
func (p *PKI) reform(ctx context.Context, name string, change func(*reform) error) (*Result, error) {
	if p.store == nil {
		if err := p.createStore(ctx); err != nil {
			return nil, err
		}
	}
	f := &reform{p: p, actor: actorOf(ctx)}
	err := p.store.Update(ctx, func(tx *store.Tx) error {
		f.tx = tx
		if err := f.reread(); err != nil {
			return err
		}
		if err := change(f); err != nil {
			return err
		}
		return f.reread()
	})
	if err != nil {
		return nil, err
	}
	if err := p.folder.writeCertificateFiles(f.roster); err != nil {
		return nil, hint.With(err, "CA %q is on record, and its file is written when it next signs", name)
	}
	result := p.result(f.roster, f.find(name))
	result.Notes = f.notes
	result.Warnings = append(p.store.takeWarnings(), f.warnings...)
	return result, nil
}

func (p *PKI) result(r *roster, a *authority) *Result {
	result := &Result{Info: p.info(r, a), Request: a.request}
	for above := a.parent; above != nil; above = above.parent {
		result.Above = append(result.Above, p.info(r, above))
	}
	return result
}

func (f *reform) reread() (err error) {
	f.roster, err = f.p.reader.readRoster(f.tx)
	return err
}

func (f *reform) put(records ...*store.CA) error {
	for _, record := range records {
		if err := f.tx.PutCA(f.actor, record); err != nil {
			return err
		}
	}
	return f.reread()
}

func (f *reform) notef(format string, args ...any) {
	f.notes = append(f.notes, fmt.Sprintf(format, args...))
}

func (f *reform) warnf(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(f.warnings, text) {
		f.warnings = append(f.warnings, text)
	}
}

// A signedCA is a CA's certificate that was made here, and is not yet on record.
type signedCA struct {
	cert     *cert.Certificate
	issuer   string
	template *templates.Template
	warnings []string
}

// record returns it as issued.
func (f *reform) record(s signedCA) (*Issued, error) {
	if err := keepTemplate(f.tx, f.actor, s.template); err != nil {
		return nil, err
	}
	r := recordOf(s.issuer, s.cert)
	setTemplate(r, s.template)
	err := f.tx.AddCertificates(store.Addition{Actor: f.actor, Certificate: r})
	f.warnings = append(f.warnings, s.warnings...)
	return &Issued{Record: view(r, s.cert, f.p.now()), Warnings: s.warnings}, err
}

// recertify gives a CA a newer certificate for its key. For a root, one that
// is issued by another CA is a link, and replaces the last from that CA.
func (f *reform) recertify(name, issuer string, c *cert.Certificate) error {
	a := f.find(name)
	switch {
	case a.isRoot() && issuer != name:
		for _, old := range a.linkCerts {
			if old.Issuer().Equal(c.Issuer()) {
				a.Earlier = append(a.Earlier, old.Raw())
			}
		}
		a.Links = append(slices.DeleteFunc(a.Links, func(der []byte) bool {
			return slices.ContainsFunc(a.Earlier, func(old []byte) bool { return slices.Equal(old, der) })
		}), c.Raw())
		return f.put(a.CA)
	case a.cert != nil && !slices.Equal(a.Certificate, c.Raw()):
		a.Earlier = append(a.Earlier, a.Certificate)
	}
	if a.Certificate, a.Parent = c.Raw(), issuer; issuer == name {
		a.Parent = ""
	}
	return f.put(a.CA)
}

// succeed retires the predecessor of a CA that has become active, if it has one.
func (f *reform) succeed(name string) error {
	old := f.find(name).predecessor
	if old == nil {
		return nil
	}
	if old.State != store.Active {
		return errRolledOver(old)
	}
	old.State, old.Successor = store.Retired, name
	command := "dlmsca crl --all"
	if old.isRoot() {
		command = "dlmsca crl --ca " + old.Name
	}
	f.notef("CA %q is retired: it signs only CRLs, and must go on doing so (%s)", old.Name, command)
	f.notef("to issue, scripts that name it need --ca %s; those without --ca need no change", name)
	return f.put(old.CA)
}

// issuerOfCA returns the CA that signed a certificate, or nil.
func (r *roster) issuerOfCA(c *cert.Certificate) *authority {
	for _, a := range r.all {
		if a.key != nil && a.cert.Subject().Equal(c.Issuer()) && c.CheckSignature(a.key) == nil {
			return a
		}
	}
	return nil
}
