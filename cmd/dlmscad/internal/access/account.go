// Package access is the one table of rights behind every way into the server.
//
// An [Account] says what its holder may do, and to which certificates. The
// [Table] keeps the accounts in the PKI's store, so that a change holds at once
// and on every replica. [Table.Login] turns a token into an account.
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

// A Permission is one kind of act.
type Permission string

// The rights. All but Read reach only as far as the account's templates.
const (
	Issue   Permission = "issue"   // get, confirm and renew certificates
	Replace Permission = "replace" // supersede a title's certificate with one for a new key
	Revoke  Permission = "revoke"  // revoke, or put on hold
	Release Permission = "release" // end a hold
	Read    Permission = "read"    // search, show, see the status, use the console
)

// ParsePermission reads a right in either case.
func ParsePermission(s string) (Permission, error) {
	switch permission := Permission(strings.ToLower(strings.TrimSpace(s))); permission {
	case Issue, Replace, Revoke, Release, Read:
		return permission, nil
	}
	return "", fmt.Errorf("%.20q is no right: choose from replace, revoke, release and read", s)
}

// AnyTemplate stands for every template that the server offers, and also
// covers end entities' certificates that were made from another, or adopted.
const AnyTemplate = "*"

// An Account is one row of the table.
type Account struct {
	Name          string            `json:"name"`
	Permissions   []Permission      `json:"may"`
	Templates     []string          `json:"templates,omitempty"`
	TitlePrefixes []systitle.Prefix `json:"title_prefixes,omitempty"` // none means every title
	CAs           []string          `json:"cas,omitempty"`            // none means every Sub-CA
	Added         time.Time         `json:"added"`
	Expires       time.Time         `json:"expires,omitzero"`

	// These let the step client act for the account.
	JWK      *JWK   `json:"jwk,omitempty"`
	X5CRoots string `json:"x5c_roots,omitempty"` // PEM

	successors          []string // of CAs, by rollover
	earlierCertificates uint64   // how many the store had when the account was created
}

// A JWK is the key that signs the step client's one-time tokens.
type JWK struct {
	Public    json.RawMessage `json:"public"`
	Encrypted string          `json:"encrypted,omitempty"` // the private key, under the account's token
}

var namePattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// validate refuses an account that could do nothing, or not what it seems to.
func (a *Account) validate() error {
	switch {
	case !namePattern.MatchString(a.Name):
		return fmt.Errorf("%.80q is no name for an account: use up to 64 letters, digits, dots, dashes and underscores", a.Name)
	case len(a.Permissions) == 0:
		return fmt.Errorf("account %q would have no rights: give it a --template, or --may read", a.Name)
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

// ExpiredAt reports whether the account has ended by then.
func (a *Account) ExpiredAt(t time.Time) bool { return !a.Expires.IsZero() && t.After(a.Expires) }

// May reports whether the account has a right at all.
func (a *Account) May(permission Permission) bool { return slices.Contains(a.Permissions, permission) }

// HasTemplate reports whether the account's rights reach a template.
func (a *Account) HasTemplate(name string) bool {
	return slices.Contains(a.Templates, AnyTemplate) || slices.Contains(a.Templates, name)
}

// HasTitle reports whether the account's rights reach a title.
func (a *Account) HasTitle(title systitle.Title) bool {
	return len(a.TitlePrefixes) == 0 || slices.ContainsFunc(a.TitlePrefixes, func(p systitle.Prefix) bool { return p.Matches(title) })
}

// HasCA reports whether the account's rights reach what a CA issues. They pass
// on to a CA's successors.
func (a *Account) HasCA(name string) bool {
	return len(a.CAs) == 0 || slices.Contains(a.CAs, name) || slices.Contains(a.successors, name)
}

// SeesAll reports whether the account may read every record, and so the counts.
func (a *Account) SeesAll() bool { return a.May(Read) && !a.IsScoped() }

// Sees reports whether the account may read a record.
func (a *Account) Sees(r ca.Record) bool { return a.May(Read) && a.InScope(r) }

// IsScoped reports whether the account is limited to some titles or CAs.
func (a *Account) IsScoped() bool { return len(a.TitlePrefixes) > 0 || len(a.CAs) > 0 }

// InScope reports whether the account may learn that a record exists. The CAs'
// certificates are public.
func (a *Account) InScope(r ca.Record) bool { return r.MayBeCA() || a.Covers(r) }

// Covers reports whether a record is of the account's CAs and titles.
func (a *Account) Covers(r ca.Record) bool {
	return a.HasCA(r.CA) && (len(a.TitlePrefixes) == 0 || r.Title != nil && a.HasTitle(*r.Title))
}

// Require refuses an account that lacks a right.
func (a *Account) Require(permission Permission) error {
	if a.May(permission) {
		return nil
	}
	return a.Forbid("%s certificates", permission)
}

// RequireFor refuses an account that may not change a record in that way. The
// refusal says nothing of the record, which the account may not be allowed to read.
func (a *Account) RequireFor(permission Permission, r ca.Record) error {
	switch {
	case !a.May(permission):
		return a.Require(permission)
	case r.MayBeCA():
		return &ca.Refusal{Cause: ca.Forbidden, Err: fmt.Errorf("certificate %v is a CA's, and those are never changed online", r.Serial),
			Fix: "use dlmsca on the PKI's folder"}
	case !a.Covers(r):
		return a.Forbid("%s a certificate outside its titles or CAs", permission)
	case !a.HasTemplate(r.Template):
		return a.Forbid("%s certificate %v, which is outside its templates", permission, r.Serial)
	}
	return nil
}

// Forbid returns the refusal "account NAME may not ...".
func (a *Account) Forbid(format string, args ...any) *ca.Refusal {
	return &ca.Refusal{
		Cause: ca.Forbidden, Err: fmt.Errorf("account %q may not %s", a.Name, fmt.Sprintf(format, args...)),
		Fix: "the server's operator sees its rights with: dlmscad access list",
	}
}
