package rules

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/bulk"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

// A Request is a request for one certificate. Package ca documents its first group of fields.
type Request struct {
	CSR       *csr.Request
	Template  *templates.Template
	CA        string
	Title     *systitle.Title
	Replace   bool
	Pending   bool
	Lot, Note string
	Validity  time.Duration

	// Previous is set on a renewal, which has no CSR and is never a retry.
	Previous *cert.Certificate
	// MaxPerDay, if not zero, limits the certificates of the key within 24 hours.
	MaxPerDay int
	// Guard, if not nil, may refuse to let a certificate be superseded.
	Guard func(r *store.Certificate, requester string, now time.Time) error

	// These are set when the request is admitted.
	Key         *keys.PublicKey
	Fingerprint keys.Fingerprint
	Holder      profiles.Holder // of an end entity
	Subject     cert.Name       // of a CA
	Warnings    []string

	provenCSR *csr.Request // the CSR whose signature ProvePossession has verified
}

// Profile returns the profile of the request's template.
func (req *Request) Profile() profiles.Profile { return req.Template.Profile() }

// Admit checks what needs no store: the proof of possession, the key and the name.
func (req *Request) Admit(online bool) error {
	if req.CSR == nil || req.Template == nil {
		return refusal.New(refusal.BadRequest, "a request needs a CSR and a template")
	}
	if err := cmp.Or(label.CheckLot(req.Lot), label.CheckNote(req.Note)); err != nil {
		return refusal.Wrap(refusal.BadRequest, err)
	}
	if req.Validity != 0 {
		if err := req.Template.CheckValidity(req.Validity); err != nil {
			return refusal.Wrap(refusal.BadRequest, err)
		}
	}
	key, err := req.CSR.PublicKey()
	if err != nil {
		return refusal.Wrap(refusal.BadRequest, err)
	}
	if err := req.admitKey(key, online); err != nil {
		return err
	}
	if err := req.checkPossession(); err != nil {
		return err
	}
	if err := req.admitName(req.CSR); err != nil {
		return err
	}
	// What else lint finds in a CSR does not reach the certificate.
	for _, finding := range profiles.LintRequest(req.CSR, profiles.LintOptions{Profile: req.Profile(), SkipSignature: true}).AtLeast(profiles.Warning) {
		req.Warnings = append(req.Warnings, "the CSR: "+finding.Message())
	}
	return nil
}

// ProvePossession verifies the CSRs of many end entities together. Admit then verifies
// only those that are not proven.
func ProvePossession(requests []*Request) {
	csrs := make([]*csr.Request, len(requests))
	for i, req := range requests {
		if req.Template != nil && !req.Profile().IsCA() {
			csrs[i] = req.CSR
		}
	}
	for i, proven := range bulk.ProvePossession(csrs) {
		if proven {
			requests[i].provenCSR = csrs[i]
		}
	}
}

func (req *Request) checkPossession() error {
	if req.provenCSR == req.CSR {
		return nil
	}
	err := req.CSR.CheckSignature()
	switch {
	case err == nil:
		return nil
	case errors.Is(err, keys.ErrUnsupported):
		return refusal.WithFix(refusal.Wrap(refusal.BadRequest, err), "create the CSR again, signed with %v", req.Key.Suite().Algorithm())
	case hint.Of(err) != "":
		return refusal.Wrap(refusal.BadRequest, err)
	}
	return refusal.WithFix(refusal.Wrap(refusal.BadRequest, err), "the CSR was damaged or changed after it was made: get it again")
}

// AdmitRenewal is Admit for a request whose key and name come from its previous
// certificate.
func (req *Request) AdmitRenewal(online bool) error {
	key, err := req.Previous.PublicKey()
	if err != nil {
		return refusal.Wrap(refusal.BadRequest, err)
	}
	if err := req.admitKey(key, online); err != nil {
		return err
	}
	return req.admitName(req.Previous)
}

func (req *Request) admitKey(key *keys.PublicKey, online bool) error {
	if online && req.Profile().IsCA() {
		return refusal.New(refusal.CannotIssue, "a CA's certificate is never issued online")
	}
	if key.Suite() == 0 {
		return refusal.Suggest(refusal.New(refusal.BadRequest, "the key is %v, but DLMS keys are on P-256, P-384 or GOST paramSetB (Green Book 9.2.6.5)", key),
			hint.CreateDLMSKey)
	}
	req.Key = key
	req.Fingerprint = key.Fingerprint()
	return nil
}

func (req *Request) admitName(named profiles.Named) error {
	if req.Profile().IsCA() {
		if req.Title != nil {
			return refusal.Suggest(refusal.New(refusal.WrongTitle, "a CA has no system title"), hint.OmitTitle)
		}
		req.Subject = named.Subject()
		// A wrong template must not make a meter a CA.
		if title, err := cert.TitleOf(req.Subject, nil); err == nil && req.Previous == nil && !req.Profile().IsSMKI() {
			return refusal.Suggest(refusal.New(refusal.WrongTitle, "the CSR is for the system title %v, and the template %q would make its holder a CA", title, req.Template.Name()),
				hint.ChooseEndEntityTemplate)
		}
		return nil
	}
	title, err := cert.TitleOf(named.Subject(), named.Extensions())
	if err != nil {
		return refusal.Suggest(refusal.Wrap(refusal.BadRequest, err), hint.PutTitleInCSR)
	}
	if req.Title != nil && *req.Title != title {
		return refusal.WithFix(refusal.New(refusal.WrongTitle, "the CSR is for the system title %v, not for %v", title, *req.Title),
			"check that this is the right device's CSR")
	}
	if err := req.Template.CheckTitle(title); err != nil {
		return refusal.Wrap(refusal.WrongTitle, err)
	}
	if req.Holder, err = req.Template.Holder(templates.Input{Title: title, Request: req.CSR, Previous: req.Previous}); err != nil {
		return refusal.Wrap(refusal.BadRequest, err)
	}
	if title == (systitle.Title{}) || title == erasedTitle {
		req.Warnings = append(req.Warnings, fmt.Sprintf("the system title %v looks like that of a device that has not been given one", title))
	}
	return nil
}

// erasedTitle is what blank flash memory reads as.
var erasedTitle = systitle.Title{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF}
