package profiles

import (
	"fmt"
	"slices"
	"strings"
)

// A Profile is one kind of certificate: a column of Green Book Table 28, its
// counterpart in the UK's Smart Metering Key Infrastructure (SMKI), or an OCSP
// responder's certificate.
type Profile string

// The profiles.
const (
	Root     Profile = "root"
	SubCA    Profile = "sub-ca"
	DataSign Profile = "datasign"
	KeyAgree Profile = "keyagree"
	TLS      Profile = "tls"

	SMKIRoot           Profile = "smki-root"
	SMKICA             Profile = "smki-ca"
	SMKIDeviceDataSign Profile = "smki-device-datasign"
	SMKIDeviceKeyAgree Profile = "smki-device-keyagree"
	SMKIOrgDataSign    Profile = "smki-org-datasign"
	SMKIOrgKeyAgree    Profile = "smki-org-keyagree"

	// OCSPResponder is a CA's delegated responder (RFC 6960 4.2.2.2).
	OCSPResponder Profile = "ocsp-responder"
)

// All returns every profile, those of the Green Book first.
func All() []Profile {
	return []Profile{
		Root, SubCA, DataSign, KeyAgree, TLS,
		SMKIRoot, SMKICA, SMKIDeviceDataSign, SMKIDeviceKeyAgree, SMKIOrgDataSign, SMKIOrgKeyAgree,
		OCSPResponder,
	}
}

// Parse returns the profile of that name, in either case.
func Parse(name string) (Profile, error) {
	p := Profile(strings.ToLower(strings.TrimSpace(name)))
	if slices.Contains(All(), p) {
		return p, nil
	}
	var names []string
	for _, p := range All() {
		names = append(names, string(p))
	}
	return "", fmt.Errorf("%.40q is not a profile: use one of %s", name, strings.Join(names, ", "))
}

// String returns the profile's name.
func (p Profile) String() string { return string(p) }

// IsCA reports whether certificates of the profile sign other certificates.
func (p Profile) IsCA() bool { return p.IsRoot() || p == SubCA || p == SMKICA }

// IsRoot reports whether certificates of the profile are self-signed.
func (p Profile) IsRoot() bool { return p == Root || p == SMKIRoot }

// IsSMKI reports whether the profile is the UK's rather than the Green Book's.
func (p Profile) IsSMKI() bool { return strings.HasPrefix(string(p), "smki-") }
