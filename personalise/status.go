package personalise

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/dlms"
)

// maxClockSkew is how far the CA's clock may be ahead of the station's.
const maxClockSkew = 5 * time.Minute

// CheckImport refuses certificates that must not be loaded into a meter. A meter
// reads no CRL and trusts what it holds, so the client has to verify them first
// (Green Book 9.2.6.6.5).
//
// Each must be within its validity period. It must also be signed by its issuer,
// if that is among the certificates or in t, and be neither revoked nor on hold.
// There is a warning for each one whose status is not in the Records.
func (t Trust) CheckImport(ctx context.Context, certificates []*cert.Certificate) (warnings []string, err error) {
	t.Intermediates = slices.Concat(t.Intermediates, certificates)
	for _, c := range certificates {
		if isRoot(c) {
			continue // it is never imported
		}
		s, err := t.status(ctx, c)
		if err != nil {
			return nil, err
		}
		if s.problem != "" {
			return nil, refuse("a meter trusts every certificate that it holds: load a valid one instead",
				"certificate %v of %v must not be loaded into a meter: %s", c.Serial(), c.Subject(), s.problem)
		}
		if s.unchecked != "" {
			warnings = append(warnings, fmt.Sprintf("certificate %v of %v was not checked for revocation: %s", c.Serial(), c.Subject(), s.unchecked))
		}
	}
	return warnings, nil
}

// A certificateStatus says why a certificate must not be trusted, if there is a
// reason.
type certificateStatus struct {
	problem      string // empty if there is none
	onlyValidity bool   // the problem is only its validity period
	unchecked    string // why the Records do not know it
}

func (t Trust) status(ctx context.Context, c *cert.Certificate) (s certificateStatus, err error) {
	if t.Records != nil {
		records, err := t.Records.Find(ctx, ca.Selector{Certificate: c})
		switch {
		case hasCause(err, ca.NotFound):
			s.unchecked = "this PKI has no record of it"
		case hasCause(err, ca.Forbidden):
			s.unchecked = "this account has no permission to read its record"
		case err != nil:
			return s, err
		case len(records) > 0:
			s.problem = recordedProblem(records[0], c)
		}
	}
	if s.problem == "" {
		s.problem = t.pathProblem(c)
	}
	if s.problem == "" {
		s.problem = validityProblem(c)
		s.onlyValidity = s.problem != ""
	}
	return s, nil
}

// recordedProblem returns why a record forbids the use of its certificate, or "". If c
// is not nil, it must also equal the recorded certificate.
func recordedProblem(r ca.Record, c *cert.Certificate) string {
	switch {
	case r.Revocation != nil:
		return fmt.Sprintf("it is %s (%v)", r.Status, r.Revocation.Reason)
	case r.RevokedCA != "":
		return fmt.Sprintf("the CA %s above it is revoked or on hold", r.RevokedCA)
	case c != nil && r.Certificate != nil && !bytes.Equal(r.Certificate.Raw(), c.Raw()):
		return "it differs from the certificate that was issued"
	}
	return ""
}

// pathProblem looks for a wrong signature and for a CRL that revokes c. An unknown
// issuer is no problem, because the meter may hold it.
func (t Trust) pathProblem(c *cert.Certificate) string {
	issuers := slices.DeleteFunc(slices.Concat(t.Anchors, t.Intermediates), func(other *cert.Certificate) bool { return !namesIssuer(c, other) })
	signed := slices.ContainsFunc(issuers, func(issuer *cert.Certificate) bool {
		key, err := issuer.PublicKey()
		return err == nil && c.CheckSignature(key) == nil
	})
	if len(issuers) > 0 && !signed {
		return fmt.Sprintf("its signature is not that of %v", c.Issuer())
	}
	if len(t.CRLs) == 0 || len(t.Anchors) == 0 {
		return ""
	}
	_, err := chain.Verify(c, chain.Options{Anchors: t.Anchors, Intermediates: t.Intermediates, CRLs: t.CRLs})
	if failure, ok := errors.AsType[*chain.Error](err); ok && failure.Reason == chain.Revoked {
		return failure.Error()
	}
	return ""
}

// namesIssuer reports whether c names the other certificate as its issuer. Only
// the key identifier tells two CAs of one name apart.
func namesIssuer(c, other *cert.Certificate) bool {
	if !other.IsCA() || !other.Subject().Equal(c.Issuer()) {
		return false
	}
	authorityKey, _ := c.Extensions().AuthorityKeyID()
	subjectKey, _ := other.Extensions().SubjectKeyID()
	return len(authorityKey) == 0 || len(subjectKey) == 0 || bytes.Equal(authorityKey, subjectKey)
}

func validityProblem(c *cert.Certificate) string {
	now := time.Now()
	switch {
	case now.After(c.NotAfter()):
		return "it expired on " + c.NotAfter().UTC().Format(time.DateOnly)
	case now.Add(maxClockSkew).Before(c.NotBefore()):
		return "it is not valid before " + c.NotBefore().UTC().Format(time.RFC3339)
	}
	return ""
}

// An Untrusted is a client's or a CA's certificate that a meter holds, although
// it is revoked, on hold or invalid.
type Untrusted struct {
	Serial  cert.Serial `json:"serial"`
	Subject string      `json:"subject"`
	Problem string      `json:"problem"`
	// Fatal is false if the certificate is only outside its validity period,
	// which the meter can see for itself.
	Fatal bool `json:"fatal"`
}

// String describes the finding.
func (u Untrusted) String() string {
	return fmt.Sprintf("the meter holds certificate %v of %s, but %s", u.Serial, u.Subject, u.Problem)
}

// findUntrusted checks the certificates of clients and CAs that the meter holds.
func (t Trust) findUntrusted(ctx context.Context, conn *session) ([]Untrusted, error) {
	var found []Untrusted
	for i, listed := range conn.listed {
		if listed.Entity == dlms.MeterEntity {
			continue
		}
		c, err := conn.exportListed(ctx, i)
		if err != nil {
			return nil, err
		}
		var s certificateStatus
		if c == nil {
			s, err = t.listedStatus(ctx, listed)
		} else {
			s, err = t.status(ctx, c)
		}
		if err != nil {
			return nil, err
		}
		if s.problem != "" {
			found = append(found, Untrusted{Serial: listed.Serial, Subject: listed.Subject, Problem: s.problem, Fatal: !s.onlyValidity})
		}
	}
	return found, nil
}

// listedStatus looks up a certificate that the meter lists but does not export.
func (t Trust) listedStatus(ctx context.Context, listed dlms.StoredCertificate) (certificateStatus, error) {
	if t.Records == nil {
		return certificateStatus{}, nil
	}
	records, err := t.Records.Find(ctx, ca.Selector{Serial: listed.Serial})
	if err != nil && !isRefusal(err) {
		return certificateStatus{}, err
	}
	for _, r := range records {
		if r.Certificate != nil && listed.Is(r.Certificate) {
			return certificateStatus{problem: recordedProblem(r, nil)}, nil
		}
	}
	return certificateStatus{}, nil
}
