package hierarchy

import (
	"errors"
	"fmt"
	"sync"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// maxDepth leaves room for an end entity in a path of 10 certificates.
const maxDepth = 9

// A Reader reads the CAs from a store. It parses each certificate only once.
type Reader struct {
	certificates sync.Map // It maps DER to *cert.Certificate.
}

// Read returns the CAs as a transaction sees them.
func (reader *Reader) Read(tx *store.Tx) (*Hierarchy, error) {
	list, err := tx.CAs()
	if err != nil {
		return nil, err
	}
	cas := &Hierarchy{}
	var fingerprints []keys.Fingerprint
	for _, record := range list {
		if err := CheckName(record.Name); err != nil { // Its files could be outside the folder.
			return nil, hint.Suggest(fmt.Errorf("the store is damaged: %w", errors.Unwrap(err)), hint.RestoreBackup)
		}
		a := &Authority{CA: record}
		if record.Certificate != nil {
			if a.Cert, err = reader.parseOnce(record.Certificate); err != nil {
				return nil, fmt.Errorf("the certificate of CA %q in the store: %w", a.Name, err)
			}
			a.Key, _ = a.Cert.PublicKey()
			if a.Key != nil {
				fingerprints = append(fingerprints, a.Key.Fingerprint())
			}
		} else if der, err := tx.Value(records.RequestSpace, a.Name); err == nil { // an error here also fails the transaction
			if a.CSR, err = csr.Parse(der); err != nil {
				return nil, fmt.Errorf("the request of CA %q in the store: %w", a.Name, err)
			}
		}
		for _, der := range record.Links {
			if link, err := reader.parseOnce(der); err == nil { // It was parsed before it was stored.
				a.LinkCerts = append(a.LinkCerts, link)
			}
		}
		cas.All = append(cas.All, a)
	}
	certified, err := tx.ByKeys(fingerprints...)
	if err != nil {
		return nil, err
	}
	for _, a := range cas.All {
		a.ParentCA = cas.Find(a.Parent)
		a.PredecessorCA = cas.Find(a.Predecessor)
		a.SuccessorCA = cas.Find(a.Successor)
		if a.Key == nil || a.IsRoot() { // a revoked link certificate does not stop a root
			continue
		}
		held := certified[a.Key.Fingerprint()]
		if held == nil && a.ParentCA != nil { // an adopted index line has no key
			if held, err = a.ParentCA.RecordsOf(tx, a.Cert); err != nil {
				return nil, err
			}
		}
		a.RevokedBy = records.BlockingRecord(held, records.StoredState)
	}
	if err := cas.checkNoCycles(); err != nil {
		return nil, err
	}
	cas.Policies, err = records.ReadPolicies(tx)
	return cas, err
}

func (reader *Reader) parseOnce(der []byte) (*cert.Certificate, error) {
	if c, ok := reader.certificates.Load(string(der)); ok {
		return c.(*cert.Certificate), nil
	}
	c, err := cert.Parse(der)
	if err == nil {
		reader.certificates.Store(string(der), c)
	}
	return c, err
}

// checkNoCycles makes sure that every walk from CA to CA ends. Each change reads
// the hierarchy again before it commits, so a cycle is never stored.
func (cas *Hierarchy) checkNoCycles() error {
	longer := func(a *Authority, limit int, next func(*Authority) *Authority) bool {
		for ; a != nil && limit > 0; limit-- {
			a = next(a)
		}
		return a != nil
	}
	for _, a := range cas.All {
		if longer(a, maxDepth, func(a *Authority) *Authority { return a.ParentCA }) {
			return refusal.New(refusal.CannotIssue, "CA %q would be its own ancestor, or more than %d CAs deep", a.Name, maxDepth)
		}
		if longer(a, len(cas.All), func(a *Authority) *Authority { return a.SuccessorCA }) ||
			longer(a, len(cas.All), func(a *Authority) *Authority { return a.PredecessorCA }) {
			return refusal.New(refusal.CannotIssue, "CA %q would be its own successor", a.Name)
		}
	}
	return nil
}
