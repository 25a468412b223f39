package cert

import (
	"fmt"
	"strings"
)

// A Reason says why a certificate was revoked (RFC 5280 5.3.1).
type Reason uint8

// The reasons, with the codes that a CRL gives them.
const (
	Unspecified          Reason = 0
	KeyCompromise        Reason = 1
	CACompromise         Reason = 2
	AffiliationChanged   Reason = 3
	Superseded           Reason = 4
	CessationOfOperation Reason = 5
	CertificateHold      Reason = 6
	RemoveFromCRL        Reason = 8
	PrivilegeWithdrawn   Reason = 9
	AACompromise         Reason = 10
)

var reasonNames = [...]string{
	Unspecified: "unspecified", KeyCompromise: "keyCompromise", CACompromise: "cACompromise",
	AffiliationChanged: "affiliationChanged", Superseded: "superseded", CessationOfOperation: "cessationOfOperation",
	CertificateHold: "certificateHold", RemoveFromCRL: "removeFromCRL", PrivilegeWithdrawn: "privilegeWithdrawn",
	AACompromise: "aACompromise",
}

// ParseReason reads a reason's RFC 5280 name in any case, with or without
// dashes between its words. It also takes "hold".
func ParseReason(s string) (Reason, error) {
	name := strings.NewReplacer("-", "", "_", "", " ", "").Replace(s)
	if strings.EqualFold(name, "hold") {
		return CertificateHold, nil
	}
	for code, known := range reasonNames {
		if known != "" && strings.EqualFold(name, known) {
			return Reason(code), nil
		}
	}
	return 0, fmt.Errorf("invalid revocation reason %.40q: choose keyCompromise, cACompromise, affiliationChanged, "+
		"superseded, cessationOfOperation, certificateHold, privilegeWithdrawn or unspecified", s)
}

// Valid reports whether RFC 5280 defines the code.
func (r Reason) Valid() bool { return int(r) < len(reasonNames) && reasonNames[r] != "" }

// String returns the reason's name in RFC 5280.
func (r Reason) String() string {
	if !r.Valid() {
		return fmt.Sprintf("reason %d", uint8(r))
	}
	return reasonNames[r]
}

// MarshalText implements [encoding.TextMarshaler].
func (r Reason) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads what [ParseReason] reads.
func (r *Reason) UnmarshalText(text []byte) (err error) {
	*r, err = ParseReason(string(text))
	return err
}
