package protect

import (
	"fmt"
	"strings"
)

const (
	tagServiceError     = 0x0e
	tagException        = 0xd8
	tagGeneralGlo       = 0xdb
	tagGeneralDed       = 0xdc
	tagGeneralCiphering = 0xdd
	tagGeneralSigning   = 0xdf
)

// A service is a plain APDU that has ciphered forms of its own.
type service struct {
	plain, glo, ded byte
	name            string
}

var services = []service{
	{1, 33, 65, "initiate-request"},
	{5, 37, 69, "read-request"},
	{6, 38, 70, "write-request"},
	{8, 40, 72, "initiate-response"},
	{12, 44, 76, "read-response"},
	{13, 45, 77, "write-response"},
	{tagServiceError, 46, 78, "confirmed-service-error"},
	{22, 54, 86, "unconfirmed-write-request"},
	{24, 56, 88, "information-report-request"},
	{192, 200, 208, "get-request"},
	{193, 201, 209, "set-request"},
	{194, 202, 210, "event-notification-request"},
	{195, 203, 211, "action-request"},
	{196, 204, 212, "get-response"},
	{197, 205, 213, "set-response"},
	{199, 207, 215, "action-response"},
}

// isRefusedBy reports whether an APDU is a refusal that may stand in for a
// response. An exception-response has no ciphered form of its own.
func (s service) isRefusedBy(apdu []byte) bool {
	return strings.HasSuffix(s.name, "-response") && (apdu[0] == tagServiceError || apdu[0] == tagException) && WellFormed(apdu)
}

var otherNames = map[byte]string{
	15:                  "data-notification",
	tagException:        "exception-response",
	217:                 "access-request",
	218:                 "access-response",
	tagGeneralGlo:       "general-glo-ciphering",
	tagGeneralDed:       "general-ded-ciphering",
	tagGeneralCiphering: "general-ciphering",
	tagGeneralSigning:   "general-signing",
	224:                 "general-block-transfer",
}

func serviceOf(tag byte) (service, bool) {
	for _, s := range services {
		if tag == s.plain || tag == s.glo || tag == s.ded {
			return s, true
		}
	}
	return service{}, false
}

// Name returns the name of an xDLMS APDU, or "" if its tag is unknown.
func Name(apdu []byte) string {
	if len(apdu) == 0 {
		return ""
	}
	switch s, ok := serviceOf(apdu[0]); {
	case !ok:
		return otherNames[apdu[0]]
	case apdu[0] == s.glo:
		return "glo-" + s.name
	case apdu[0] == s.ded:
		return "ded-" + s.name
	default:
		return s.name
	}
}

// describe names an APDU that is not empty, for an error.
func describe(apdu []byte) string {
	if name := Name(apdu); name != "" {
		return name
	}
	return fmt.Sprintf("an APDU with the tag %02X", apdu[0])
}

// IsProtected reports whether an APDU has the tag of a protected one.
func IsProtected(apdu []byte) bool {
	if len(apdu) == 0 {
		return false
	}
	switch apdu[0] {
	case tagGeneralGlo, tagGeneralDed, tagGeneralCiphering, tagGeneralSigning:
		return true
	}
	s, ok := serviceOf(apdu[0])
	return ok && apdu[0] != s.plain
}
