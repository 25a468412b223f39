// Package crl reads and writes certificate revocation lists (RFC 5280
// section 5).
//
// Start with [Decode] for a file's content, [Parse] for DER, and [Draft] to
// create a CRL. Parsing is lenient: anything with the structure of a CRL is
// returned, so that package profiles can say what is wrong with it. Package
// chain decides whether a CRL is authentic, is current and covers a certificate.
//
// Entries stay in the CRL's bytes and are decoded on demand, so a parsed CRL
// needs almost no memory beyond its DER. Slices that go into or
// come out of this package share that memory and must not be changed.
package crl

import (
	"encoding/pem"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

// A List is a parsed CRL. It is safe for concurrent use.
type List struct {
	raw, tbs, signature []byte

	version                int
	inner, outer           keys.Algorithm
	issuer                 cert.Name
	thisUpdate, nextUpdate time.Time
	extensions             cert.Extensions
	oddities               Oddity

	entries []byte // the content of revokedCertificates, known to be well formed
	count   int

	indexOnce sync.Once
	index     index
}

// An Oddity is a rare or non-conforming encoding that parsing tolerates, in the CRL
// or in any of its entries.
type Oddity uint32

// The oddities.
const (
	PaddedSerial           Oddity = 1 << iota // a serial has redundant leading bytes
	OddTime                                   // a time is not written as RFC 5280 demands
	OddExtensions                             // a list of extensions is empty, or a critical flag is BER but not DER
	EmptyEntries                              // revokedCertificates is present and empty
	EntryExtensions                           // an entry has extensions, which version 1 forbids
	BadEntryExtension                         // a reasonCode, invalidityDate or certificateIssuer is malformed or repeated
	CriticalEntryExtension                    // an entry has some other extension, and it is critical
	IndirectEntries                           // an entry has a certificateIssuer
)

// Decode returns the CRLs in a file's content, at least one. It takes DER, PEM,
// base64, hex and PKCS#7, and skips other objects in a bundle.
func Decode(data []byte) ([]*List, error) {
	objects, err := input.All(data, input.CRL)
	if err != nil {
		return nil, err
	}
	var lists []*List
	for _, object := range objects {
		l, err := Parse(object.DER)
		if err != nil && len(objects) > 1 {
			err = fmt.Errorf("CRL %d of %d: %w", len(lists)+1, len(objects), err)
		}
		if err != nil {
			return nil, err
		}
		lists = append(lists, l)
	}
	return lists, nil
}

// Raw returns the CRL's DER, or nil if it came from [ParseTBS].
func (l *List) Raw() []byte { return l.raw }

// PEM returns the CRL as a PEM block.
func (l *List) PEM() []byte { return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: l.raw}) }

// RawTBS returns the signed part, tbsCertList.
func (l *List) RawTBS() []byte { return l.tbs }

// Signature returns signatureValue.
func (l *List) Signature() []byte { return l.signature }

// Version returns the version number, not its encoding: 2 for a v2 CRL.
func (l *List) Version() int { return l.version }

// Algorithm returns the signature algorithm that the signed part names.
func (l *List) Algorithm() keys.Algorithm { return l.inner }

// OuterAlgorithm returns the unsigned copy of Algorithm, which must equal it.
func (l *List) OuterAlgorithm() keys.Algorithm { return l.outer }

// Issuer returns the name of the CRL's signer.
func (l *List) Issuer() cert.Name { return l.issuer }

// ThisUpdate returns when the CRL was issued.
func (l *List) ThisUpdate() time.Time { return l.thisUpdate }

// NextUpdate returns when the next CRL is due, or the zero time if the field is
// absent.
func (l *List) NextUpdate() time.Time { return l.nextUpdate }

// Extensions returns crlExtensions in their order. Each [Entry] has its own.
func (l *List) Extensions() cert.Extensions { return l.extensions }

// Len returns the number of entries.
func (l *List) Len() int { return l.count }

// Has reports whether the CRL has an oddity.
func (l *List) Has(o Oddity) bool { return l.oddities&o != 0 }

// CheckSignature verifies that the key signed the CRL. It checks nothing else, such
// as whether the CRL is current.
func (l *List) CheckSignature(issuer *keys.PublicKey) error {
	switch {
	case l.raw == nil:
		return errors.New("the CRL is not signed yet")
	case l.inner != l.outer:
		return fmt.Errorf("%w: the CRL names two different signature algorithms", keys.ErrSignature)
	}
	return issuer.Verify(l.inner, l.tbs, l.signature)
}
