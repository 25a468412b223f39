// Package access holds the accounts and permissions, for all of the server's protocols.
//
// An [Account] says what its holder may do, and to which certificates. The
// [Table] keeps the accounts in the PKI's store, so that a change applies at once,
// on every replica. [Table.Login] turns a token into an account.
package access

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Permission allows one kind of operation.
type Permission string

// The permissions. All except Read apply only to the account's templates.
const (
	Issue   Permission = "issue"   // get, confirm and renew certificates
	Replace Permission = "replace" // supersede a system title's certificate with one for a new key
	Revoke  Permission = "revoke"  // revoke, or put on hold
	Release Permission = "release" // release from hold
	Read    Permission = "read"    // search, show, see the status, use the console
)

// ParsePermission parses a permission's name, in upper or lower case.
func ParsePermission(s string) (Permission, error) {
	switch permission := Permission(strings.ToLower(strings.TrimSpace(s))); permission {
	case Issue, Replace, Revoke, Release, Read:
		return permission, nil
	}
	return "", fmt.Errorf("invalid permission %.20q: choose from replace, revoke, release and read", s)
}

// AnyTemplate stands for every template that the server offers, and also
// covers end-entity certificates that were adopted or issued from another template.
const AnyTemplate = "*"

// An Account is one row of the table.
type Account struct {
	Name          string            `json:"name"`
	Permissions   []Permission      `json:"may"`
	Templates     []string          `json:"templates,omitempty"`
	TitlePrefixes []systitle.Prefix `json:"title_prefixes,omitempty"` // empty means every system title
	CAs           []string          `json:"cas,omitempty"`            // empty means every Sub-CA
	Added         time.Time         `json:"added"`
	Expires       time.Time         `json:"expires,omitzero"`

	// These let the step client act for the account.
	JWK      *JWK   `json:"jwk,omitempty"`
	X5CRoots string `json:"x5c_roots,omitempty"` // PEM

	successors          []string // the CAs that replaced those in CAs by a rollover
	activeCAs           []string // the active ones among CAs and successors
	earlierCertificates uint64   // the number of certificates in the store when the account was created
}

// A JWK is the key that signs the step client's one-time tokens.
type JWK struct {
	Public    json.RawMessage `json:"public"`
	Encrypted string          `json:"encrypted,omitempty"` // the private key, encrypted with the account's token
}

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// validate refuses an account without permissions, or with one that it could never use.
func (a *Account) validate() error {
	switch {
	case !namePattern.MatchString(a.Name):
		return fmt.Errorf("invalid account name %.80q: use up to 64 letters, digits, dots, dashes and underscores", a.Name)
	case len(a.Permissions) == 0:
		return fmt.Errorf("account %q would have no permissions: give it a --template, or --may read", a.Name)
	case a.May(Replace) && !a.May(Issue):
		return fmt.Errorf("account %q cannot replace certificates without issuing any: give it a --template", a.Name)
	}
	for _, permission := range a.Permissions {
		if permission != Read && len(a.Templates) == 0 {
			return fmt.Errorf("account %q may %s only certificates of its templates, and has none: add --template NAME, or --template '*'", a.Name, permission)
		}
	}
	return nil
}

// ExpiredAt reports whether the account has expired at time t.
func (a *Account) ExpiredAt(t time.Time) bool { return !a.Expires.IsZero() && t.After(a.Expires) }

// May reports whether the account has a permission, whatever its scope.
func (a *Account) May(permission Permission) bool { return slices.Contains(a.Permissions, permission) }

// HasTemplate reports whether the account's scope includes a template.
func (a *Account) HasTemplate(name string) bool {
	return slices.Contains(a.Templates, AnyTemplate) || slices.Contains(a.Templates, name)
}

// HasTitle reports whether the account's scope includes a system title.
func (a *Account) HasTitle(title systitle.Title) bool {
	return len(a.TitlePrefixes) == 0 || slices.ContainsFunc(a.TitlePrefixes, func(p systitle.Prefix) bool { return p.Matches(title) })
}

// HasCA reports whether the account's scope includes a CA's certificates. The
// scope extends to a CA's successors.
func (a *Account) HasCA(name string) bool {
	return len(a.CAs) == 0 || slices.Contains(a.CAs, name) || slices.Contains(a.successors, name)
}

// ActiveCAs returns the active CAs of an account that is limited to certain CAs.
func (a *Account) ActiveCAs() []string { return a.activeCAs }

// SeesAll reports whether the account may read every record. Only such an
// account sees the totals.
func (a *Account) SeesAll() bool { return a.May(Read) && !a.IsScoped() }

// Sees reports whether the account may read a record.
func (a *Account) Sees(r ca.Record) bool { return a.May(Read) && a.InScope(r) }

// IsScoped reports whether the account is limited to some system titles or CAs.
func (a *Account) IsScoped() bool { return len(a.TitlePrefixes) > 0 || len(a.CAs) > 0 }

// InScope reports whether the account may learn that a record exists. The CAs'
// certificates are public.
func (a *Account) InScope(r ca.Record) bool { return r.MayBeCA() || a.Covers(r) }

// Covers reports whether a record belongs to the account's CAs and system titles.
func (a *Account) Covers(r ca.Record) bool {
	return a.HasCA(r.CA) && (len(a.TitlePrefixes) == 0 || r.Title != nil && a.HasTitle(*r.Title))
}

// Require refuses an account that lacks a permission.
func (a *Account) Require(permission Permission) error {
	if a.May(permission) {
		return nil
	}
	return a.Forbid("%s certificates", permission)
}

// RequireFor refuses an account whose permission does not apply to a record. The
// refusal gives no details of the record, because the account might not be allowed to read it.
func (a *Account) RequireFor(permission Permission, r ca.Record) error {
	switch {
	case !a.May(permission):
		return a.Require(permission)
	case r.MayBeCA():
		return &ca.Refusal{Cause: ca.Forbidden, Err: fmt.Errorf("certificate %v is a CA certificate, which is never changed online", r.Serial),
			Fix: "use dlmsca on the PKI's folder"}
	case !a.Covers(r):
		return a.Forbid("%s a certificate outside its system titles or CAs", permission)
	case !a.HasTemplate(r.Template):
		return a.Forbid("%s certificate %v, which is outside its templates", permission, r.Serial)
	}
	return nil
}

// Forbid returns the refusal "account NAME may not ...".
func (a *Account) Forbid(format string, args ...any) *ca.Refusal {
	return &ca.Refusal{
		Cause: ca.Forbidden, Err: fmt.Errorf("account %q may not %s", a.Name, fmt.Sprintf(format, args...)),
		Fix: "the server's operator can list its permissions with: dlmscad access list",
	}
}
