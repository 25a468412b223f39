package gostx509

import (
	"fmt"

	"github.com/dlmsca/dlmsca/internal/gost/curve"
)

// A Departure is a way in which a usable SubjectPublicKeyInfo differs from
// what RFC 9215 section 4.2, or DLMS, asks for.
type Departure int

const (
	// DigestMissing is a CryptoPro curve name without digestParamSet (MUST).
	DigestMissing Departure = iota + 1
	// DigestForbidden is a digestParamSet beside the 256-bit paramSetB, C or D
	// (MUST).
	DigestForbidden
	// DigestDiscouraged is a digestParamSet beside the 256-bit paramSetA or a
	// 512-bit curve (SHOULD).
	DigestDiscouraged
	// DigestWrong is a digestParamSet other than the Streebog of the key's size.
	DigestWrong
	// ExtraParameter is a third identifier, as GOST R 34.10-2001 had.
	ExtraParameter
	// TestCurve is a parameter set that is for tests only (MUST NOT).
	TestCurve
	// CryptoProName is the curve of paramSetB under the name CryptoPro-A or
	// XchA. RFC 9215 allows that, but DLMS names paramSetB.
	CryptoProName
)

// String describes the departure as a clause of a message.
func (d Departure) String() string {
	switch d {
	case DigestMissing:
		return "digestParamSet is missing, but a CryptoPro parameter set requires it"
	case DigestForbidden:
		return "digestParamSet is present, but must be omitted with this parameter set"
	case DigestDiscouraged:
		return "digestParamSet is present, but should be omitted with this parameter set"
	case DigestWrong:
		return "digestParamSet is not the Streebog of the key's size"
	case ExtraParameter:
		return "the key's parameters hold a third identifier"
	case TestCurve:
		return "the parameter set is for tests only"
	case CryptoProName:
		return "the curve of paramSetB goes under a CryptoPro name"
	}
	return fmt.Sprintf("Departure(%d)", int(d))
}

// departures checks the optional identifiers that followed the set's name.
func (set paramSet) departures(digest, cipher oid) (found []Departure) {
	if required := set.digestRule == DigestMissing; required != (digest != nil) {
		found = append(found, set.digestRule)
	}
	if digest != nil && !digest.Equal(digestOIDs[set.curve.Size()]) {
		found = append(found, DigestWrong)
	}
	if cipher != nil {
		found = append(found, ExtraParameter)
	}
	if set.curve == curve.Test256() || set.curve == curve.Test512() {
		found = append(found, TestCurve)
	}
	if set.curve == curve.ParamSetB() && set.digestRule == DigestMissing {
		found = append(found, CryptoProName)
	}
	return found
}
