package ca

import (
	"context"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// A Result is a CA after a call has created or changed it.
type Result struct {
	Info
	// Request is the CSR for the CA's parent to sign, if the call created one.
	Request *csr.Request `json:"-"`
	// Above are the CAs above it, as far as they are known, the root last.
	Above []Info `json:"above,omitempty"`
	// Notes say what else was done.
	Notes    []string `json:"notes,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// A caTx is one transaction that changes the CAs. Its Hierarchy is read again
// after each write.
type caTx struct {
	*hierarchy.Hierarchy
	p     *PKI
	store *store.Tx
	actor string

	notes, warnings []string
}

func errOnline() error {
	return refusal.New(CannotIssue, "CAs are never created or changed online")
}

// changeCAs runs change, commits, and returns the named CA.
func (p *PKI) changeCAs(ctx context.Context, name string, change func(*caTx) error) (*Result, error) {
	tx, err := p.commitCAs(ctx, change)
	if err != nil {
		return nil, err
	}
	result := p.result(tx.Hierarchy, tx.Find(name))
	result.Notes = tx.notes
	result.Warnings = append(p.store.TakeWarnings(), tx.warnings...)
	return result, nil
}

// commitCAs runs change, commits, and writes the CAs' certificate files.
//
// Key files are written before the commit and certificate files after it. So a
// crash leaves either a key that nothing refers to, which a repeated call
// moves aside, or a missing or outdated certificate file, which is written at
// the next change or signature.
func (p *PKI) commitCAs(ctx context.Context, change func(*caTx) error) (*caTx, error) {
	if p.store == nil {
		if err := p.createStore(ctx); err != nil {
			return nil, err
		}
	}
	tx := &caTx{p: p, actor: actorOf(ctx)}
	err := p.store.Update(ctx, func(storeTx *store.Tx) error {
		tx.store = storeTx
		if err := tx.reread(); err != nil {
			return err
		}
		if err := change(tx); err != nil {
			return err
		}
		return tx.reread()
	})
	if err != nil {
		return nil, err
	}
	if err := p.folder.WriteCertificateFiles(tx.Hierarchy); err != nil {
		return nil, hint.With(err, "the change is on record, and the CA's file is written when it next signs")
	}
	return tx, nil
}

func (p *PKI) result(cas *hierarchy.Hierarchy, a *hierarchy.Authority) *Result {
	result := &Result{Info: p.info(cas, a), Request: a.CSR}
	for above := a.ParentCA; above != nil; above = above.ParentCA {
		result.Above = append(result.Above, p.info(cas, above))
	}
	return result
}

func (tx *caTx) reread() (err error) {
	tx.Hierarchy, err = tx.p.reader.Read(tx.store)
	return err
}

// put writes the records of CAs, and reads the hierarchy again.
func (tx *caTx) put(list ...*store.CA) error {
	for _, record := range list {
		if err := tx.store.PutCA(tx.actor, record); err != nil {
			return err
		}
	}
	return tx.reread()
}

func (tx *caTx) notef(format string, args ...any) {
	tx.notes = append(tx.notes, fmt.Sprintf(format, args...))
}

func (tx *caTx) warnf(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(tx.warnings, text) {
		tx.warnings = append(tx.warnings, text)
	}
}

// A signedCA is a CA certificate that has been signed here, but is not yet stored.
type signedCA struct {
	cert     *cert.Certificate
	issuer   string
	template *templates.Template
	warnings []string
}

// record stores a signed CA certificate and its template.
func (tx *caTx) record(s signedCA) (*Issued, error) {
	if err := records.SaveTemplate(tx.store, tx.actor, s.template); err != nil {
		return nil, err
	}
	r := records.FromCertificate(s.issuer, s.cert)
	records.SetTemplate(r, s.template)
	err := tx.store.AddCertificates(store.Addition{Actor: tx.actor, Certificate: r})
	tx.warnings = append(tx.warnings, s.warnings...)
	return &Issued{Record: toRecord(r, s.cert, tx.p.now()), Warnings: s.warnings}, err
}

// recertify gives a CA a newer certificate for its key. If another CA has issued
// it to a root, it is a link certificate, and replaces the last one from that CA.
func (tx *caTx) recertify(name, issuer string, c *cert.Certificate) error {
	a := tx.Find(name)
	switch {
	case a.IsRoot() && issuer != name:
		for _, old := range a.LinkCerts {
			if old.Issuer().Equal(c.Issuer()) {
				a.Earlier = append(a.Earlier, old.Raw())
			}
		}
		a.Links = append(slices.DeleteFunc(a.Links, func(der []byte) bool {
			return slices.ContainsFunc(a.Earlier, func(old []byte) bool { return slices.Equal(old, der) })
		}), c.Raw())
		return tx.put(a.CA)
	case a.Cert != nil && !slices.Equal(a.Certificate, c.Raw()):
		a.Earlier = append(a.Earlier, a.Certificate)
	}
	a.Certificate = c.Raw()
	a.Parent = issuer
	if issuer == name { // a root has no parent
		a.Parent = ""
	}
	return tx.put(a.CA)
}

// retirePredecessor retires the predecessor of a CA that has become active, if it has one.
func (tx *caTx) retirePredecessor(name string) error {
	old := tx.Find(name).PredecessorCA
	if old == nil {
		return nil
	}
	if old.State != store.Active {
		return errRolledOver(old)
	}
	old.State = store.Retired
	old.Successor = name
	next := hint.SignAllCRLs.Text()
	if old.IsRoot() {
		next = hint.SignCRL.Text(old.Name)
	}
	tx.notef("CA %q is retired: it signs only CRLs, and must continue to do so: %s", old.Name, next)
	tx.notef("to issue, %s", hint.NameSuccessorInScripts.Text(name))
	return tx.put(old.CA)
}

// warnOfConstraints warns of the constraints that limit what the named CA issues.
func (tx *caTx) warnOfConstraints(name string) {
	for above := tx.Find(name); above != nil && above.Cert != nil; above = above.ParentCA {
		for _, extension := range hierarchy.ConstraintsOf(above.Cert) {
			key := "subject"
			if extension == "policyConstraints" {
				key = "policies"
			}
			tx.warnf("the certificate of CA %q has %s: CA %q issues only from templates whose %q satisfies them", above.Name, extension, name, key)
		}
	}
}
