package hierarchy

import (
	"slices"
	"sync"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// An Authority is one CA as a transaction saw it.
type Authority struct {
	*store.CA
	Cert *cert.Certificate // nil while requested
	Key  *keys.PublicKey   // nil while requested, or if its algorithm is unsupported

	CSR *csr.Request // in place of Cert, while requested

	LinkCerts []*cert.Certificate // a root's link certificates

	ParentCA, PredecessorCA, SuccessorCA *Authority

	// RevokedBy is the revoked or held certificate that stops its issuing.
	RevokedBy *store.Certificate

	constraintsOnce sync.Once
	constraints     *chain.Constraints // nil if no CA of its chain has any
}

// IsRoot reports whether the CA has a self-issued certificate and no parent.
func (a *Authority) IsRoot() bool {
	return a.Cert != nil && a.ParentCA == nil && a.Cert.Subject().Equal(a.Cert.Issuer())
}

// Subject returns the subject of the CA's certificate or CSR.
func (a *Authority) Subject() cert.Name {
	if a.CSR != nil {
		return a.CSR.Subject()
	} else if a.Cert != nil {
		return a.Cert.Subject()
	}
	return cert.Name{}
}

// PublicKey returns Key, or the key of the CSR while the CA is requested.
func (a *Authority) PublicKey() *keys.PublicKey {
	if a.CSR == nil {
		return a.Key
	}
	key, _ := a.CSR.PublicKey() // The engine created this CSR.
	return key
}

// IsBeingAdopted reports whether only a part of the CA's index is on record.
func (a *Authority) IsBeingAdopted() bool { return a.State == store.Requested && a.Cert != nil }

// Current follows rollovers to the CA that issues in a's place.
func (a *Authority) Current() *Authority {
	for a.SuccessorCA != nil {
		a = a.SuccessorCA
	}
	return a
}

// Top returns the highest known CA above a, or a itself.
func (a *Authority) Top() *Authority {
	for a.ParentCA != nil {
		a = a.ParentCA
	}
	return a
}

// IsOrSucceeds reports whether a certificate from the named CA is as good as one
// from a: that CA is a, or a predecessor that has not been revoked.
func (a *Authority) IsOrSucceeds(name string) bool {
	for ; a != nil; a = a.PredecessorCA {
		if a.Name == name {
			return a.CheckNotRevoked() == nil
		}
	}
	return false
}

// RecordsOf returns a's record with the serial of c, if there is one.
func (a *Authority) RecordsOf(tx *store.Tx, c *cert.Certificate) ([]*store.Certificate, error) {
	found, err := tx.BySerials(c.Serial())
	return slices.DeleteFunc(found[c.Serial()], func(r *store.Certificate) bool { return r.CA != a.Name }), err
}

// HasCRLs reports whether CRLs can be verified and recorded for the CA.
func (a *Authority) HasCRLs() bool { return a.Key != nil && a.State != store.Requested }

// DecodeCRL returns the CRL in a file's content if the CA has signed it, and
// otherwise nil. A damaged file proves nothing, and the next CRL replaces it.
func (a *Authority) DecodeCRL(data []byte) *crl.List {
	lists, _ := crl.Decode(data)
	if len(lists) == 0 || lists[0].CheckSignature(a.Key) != nil {
		return nil
	}
	return lists[0]
}
