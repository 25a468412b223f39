// Package wire holds the messages and limits of the online CA's JSON API, for
// its server and its client alike. The OpenAPI file describes them.
package wire

import (
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// Base begins the path of every route.
const Base = "/api/v1"

// The limits of one call.
const (
	MaxBody      = 256 << 10
	MaxBatchBody = 8 << 20 // of a batch or a revocation
	MaxBatch     = 1000
	MaxTargets   = 10_000
	MaxPage      = 1000
	DefaultPage  = 100

	MaxValiditySeconds = 200 * 366 * 24 * 60 * 60
)

// A Request asks for one certificate.
type Request struct {
	CSR      string `json:"csr"` // PEM, base64 or hex
	Template string `json:"template"`
	// TemplateDigest, if given, must be that of the server's template.
	TemplateDigest  string          `json:"template_digest,omitempty"`
	CA              string          `json:"ca,omitempty"`
	Title           *systitle.Title `json:"title,omitempty"`
	Replace         bool            `json:"replace,omitempty"`
	Pending         bool            `json:"pending,omitempty"`
	Lot             string          `json:"lot,omitempty"`
	Note            string          `json:"note,omitempty"`
	ValiditySeconds int64           `json:"validity_seconds,omitempty"`
}

// A Batch asks for many certificates.
type Batch struct {
	Requests []Request `json:"requests"`
	DryRun   bool      `json:"dry_run,omitempty"`
}

// Outcomes answers a Batch, in its order.
type Outcomes struct {
	Outcomes []Outcome `json:"outcomes"`
}

// An Outcome is the result of one request. Exactly one of its fields is set.
type Outcome struct {
	Issued *ca.Issued `json:"issued,omitempty"`
	Error  *Error     `json:"error,omitempty"`
}

// A Confirmation says that a device holds a certificate.
type Confirmation struct {
	Certificate *cert.Certificate `json:"certificate"`
}

// A Revocation revokes, holds or releases all its targets, or none.
type Revocation struct {
	Targets      []ca.Selector `json:"targets"`
	Reason       *cert.Reason  `json:"reason"`
	InvalidSince time.Time     `json:"invalid_since,omitzero"`
	SameKey      bool          `json:"same_key,omitempty"`
	DryRun       bool          `json:"dry_run,omitempty"`
}

// Changes answers a Revocation.
type Changes struct {
	Changes []ca.Change `json:"changes"`
}

// A Page is a list of records. Unless Next is 0, the search continues after it.
type Page struct {
	Certificates []ca.Record `json:"certificates"`
	Next         uint64      `json:"next,omitempty"`
}

// A Template is a template that the server offers.
type Template struct {
	Name    string           `json:"name"`
	Profile profiles.Profile `json:"profile"`
	Builtin bool             `json:"builtin"`
	Digest  string           `json:"digest"`
	Text    string           `json:"text"`
}

// Templates are those that an account may use.
type Templates struct {
	Templates []Template `json:"templates"`
}

// A Chain runs from an issuing CA up to its root.
type Chain struct {
	Chain []*cert.Certificate `json:"chain"`
}

// Status describes the CAs and their problems.
type Status struct {
	Version  string       `json:"version"`
	CAs      []CA         `json:"cas"`
	Problems []ca.Problem `json:"problems"`
}

// Health is a Status without counts, and with the certificates that expire soon.
type Health struct {
	Status
	Expiring int         `json:"expiring"`
	Soonest  []ca.Record `json:"soonest"`
}

// A CA is the part of a [ca.Info] that a client may see. It omits the key's location.
type CA struct {
	Name         string              `json:"name"`
	State        store.CAState       `json:"state"`
	Root         bool                `json:"root"`
	Parent       string              `json:"parent,omitempty"`
	Successor    string              `json:"successor,omitempty"`
	Subject      string              `json:"subject,omitempty"`
	NotAfter     time.Time           `json:"not_after,omitzero"`
	Revocation   *ca.Revocation      `json:"revocation,omitempty"`
	CRL          *ca.CRLInfo         `json:"crl,omitempty"`
	CRLOutdated  bool                `json:"crl_outdated"`
	Certificates map[store.State]int `json:"certificates,omitempty"`

	CanIssue    bool                `json:"can_issue,omitempty"`
	CanSignCRL  bool                `json:"can_sign_crl,omitempty"`
	Certificate *cert.Certificate   `json:"certificate,omitempty"`
	Links       []*cert.Certificate `json:"links,omitempty"`
}

// A Failure is the body of every error response.
type Failure struct {
	Error Error `json:"error"`
}

// An Error has a [ca.Cause] or one of the causes below.
type Error struct {
	Cause   string `json:"cause"`
	Message string `json:"message"`
	Hint    string `json:"hint,omitempty"`
}

// The causes that are not a refusal by the CA.
const (
	Unauthenticated = "unauthenticated"
	TooManyFailures = "too-many-failures"
	Malformed       = "malformed"
	TooLarge        = "too-large"
	NoRoute         = "no-route"
	Unavailable     = "unavailable"
	Internal        = "internal"
)

// IsRefusal reports whether the cause is a [ca.Cause], perhaps a later version's.
func (e Error) IsRefusal() bool {
	switch e.Cause {
	case "", Unauthenticated, TooManyFailures, Malformed, TooLarge, NoRoute, Unavailable, Internal:
		return false
	}
	return true
}
