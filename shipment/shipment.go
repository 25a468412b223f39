// Package shipment hands a lot of meters from a manufacturer to its customer, in
// one signed PSKC file (RFC 6030) with each meter's keys and certificates.
//
// Start with [Export] or [Import]. [Inspect] needs no key. docs/shipment.md
// describes the file.
//
// If a file or a lot is refused, the error has a method Refused that returns true.
// If single meters are the cause, it is a [vault.Refusal] that names them.
package shipment

import (
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/shipment/internal/pskc"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

const (
	// version is that of our use of PSKC. It changes only if older readers would misread a file.
	version = "1"

	maxMeters = 200_000
	// maxCertificates is for one meter.
	maxCertificates = 16
)

// A Protection says how a shipment's keys are encrypted.
type Protection string

// The protections.
const (
	Passphrase   = Protection(pskc.Passphrase)
	KeyAgreement = Protection(pskc.KeyAgreement)
	RSA          = Protection(pskc.RSA)
)

// A Summary describes a shipment, and holds no key.
type Summary struct {
	Lot        string     `json:"lot"`
	Created    time.Time  `json:"created"`
	Protection Protection `json:"protection"`
	// Recipient is nil for a passphrase.
	Recipient *cert.Certificate `json:"recipient,omitempty"`
	Signer    *cert.Certificate `json:"signer,omitempty"`
	// CAs are those that the file holds.
	CAs      []*cert.Certificate `json:"cas"`
	Meters   []Meter             `json:"meters"`
	Warnings []string            `json:"warnings,omitempty"`
}

// A Meter is one meter of a [Summary].
type Meter struct {
	Title        systitle.Title `json:"title"`
	Keys         []vault.Name   `json:"keys"`
	Certificates int            `json:"certificates"`
}

type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }
func (refusal) Refused() bool   { return true }

func refusef(format string, args ...any) error { return refusal{fmt.Errorf(format, args...)} }

func keyID(title systitle.Title, name vault.Name) string { return title.String() + "-" + string(name) }

func keyAlgorithm(name vault.Name) string { return pskc.Namespace + ":" + string(name) }

func sameCertificate(a, b *cert.Certificate) bool { return slices.Equal(a.Raw(), b.Raw()) }

func sameKey(a, b *cert.Certificate) bool {
	keyA, errA := a.PublicKey()
	keyB, errB := b.PublicKey()
	return errA == nil && errB == nil && keyA.Equal(keyB)
}

// addNew appends the certificates that the list does not hold yet.
func addNew(list []*cert.Certificate, more ...*cert.Certificate) []*cert.Certificate {
	for _, c := range more {
		if !slices.ContainsFunc(list, func(old *cert.Certificate) bool { return sameCertificate(old, c) }) {
			list = append(list, c)
		}
	}
	return list
}

// describe names a certificate in a message.
func describe(c *cert.Certificate) string {
	return fmt.Sprintf("%.200q (serial %.64s)", c.Subject(), c.Serial())
}
