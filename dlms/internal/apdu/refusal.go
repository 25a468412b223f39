package apdu

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrRefused matches every [Result], [Exception] and [ServiceError].
var ErrRefused = errors.New("the meter refused")

func nameOf[K comparable](names map[K]string, k K, fallback string, args ...any) string {
	if name, ok := names[k]; ok {
		return name
	}
	return fmt.Sprintf(fallback, args...)
}

// A Diagnostic says why an AARE has its result.
type Diagnostic uint16

// The diagnostics that a meter's application gives.
const (
	NoReason               Diagnostic = 1
	ContextNotSupported    Diagnostic = 2
	TitleNotRecognised     Diagnostic = 3
	QualifierNotRecognised Diagnostic = 5
	UserNotRecognised      Diagnostic = 6
	MechanismNotRecognised Diagnostic = 11
	MechanismRequired      Diagnostic = 12
	AuthenticationFailure  Diagnostic = 13
	AuthenticationRequired Diagnostic = 14

	fromProvider Diagnostic = 0x100
)

var diagnostics = map[Diagnostic]string{
	0:                      "no reason given",
	NoReason:               "no reason given",
	ContextNotSupported:    "application context not supported",
	TitleNotRecognised:     "the client's system title is not recognised",
	QualifierNotRecognised: "the client's certificate is not recognised",
	UserNotRecognised:      "the client user is not recognised",
	MechanismNotRecognised: "authentication mechanism not recognised",
	MechanismRequired:      "an authentication mechanism is required",
	AuthenticationFailure:  "authentication failure",
	AuthenticationRequired: "authentication is required",
	fromProvider | 1:       "no reason given",
	fromProvider | 2:       "no common ACSE version",
}

// String describes the diagnostic.
func (d Diagnostic) String() string { return nameOf(diagnostics, d, "diagnostic %d", byte(d)) }

// A Result is a Data-Access-Result or an Action-Result. Any but Success is an error.
type Result byte

// The results that our own meter gives.
const (
	Success           Result = 0
	HardwareFault     Result = 1
	Denied            Result = 3
	ObjectUndefined   Result = 4
	ClassInconsistent Result = 9
	ObjectUnavailable Result = 11
	TypeUnmatched     Result = 12
	BadBlockNumber    Result = 19
	OtherReason       Result = 250

	longTransferAborted Result = 15
	noLongTransfer      Result = 16
)

var results = map[Result]string{
	Success: "success", HardwareFault: "hardware-fault", 2: "temporary-failure", Denied: "read-write-denied",
	ObjectUndefined: "object-undefined", ClassInconsistent: "object-class-inconsistent",
	ObjectUnavailable: "object-unavailable", TypeUnmatched: "type-unmatched", 13: "scope-of-access-violated",
	14: "data-block-unavailable", longTransferAborted: "long-transfer-aborted", noLongTransfer: "no-long-transfer-in-progress",
	17: "long-set-aborted", 18: "no-long-set-in-progress", BadBlockNumber: "data-block-number-invalid",
	OtherReason: "other-reason",
}

func (r Result) Error() string {
	return "the meter answered " + nameOf(results, r, "result %d", byte(r))
}

// Is reports whether target is [ErrRefused].
func (Result) Is(target error) bool { return target == ErrRefused }

// A Reason is the service-error of an exception-response.
type Reason byte

// The reasons for an exception.
const (
	NotPossible      Reason = 1
	NotSupported     Reason = 2
	OtherException   Reason = 3
	TooLong          Reason = 4
	DecipheringError Reason = 5
	StaleCounter     Reason = 6
)

var reasons = map[Reason]string{
	NotPossible: "operation-not-possible", NotSupported: "service-not-supported", OtherException: "other-reason",
	TooLong: "pdu-too-long", DecipheringError: "deciphering-error", StaleCounter: "invocation-counter-error",
}

// An Exception is an exception-response. It is never protected.
type Exception struct {
	Reason Reason
	// Expected is the lowest counter that the meter would accept, or 0 if it names none.
	Expected uint32
}

// Marshal returns the APDU.
func (e Exception) Marshal() []byte {
	const serviceNotAllowed, serviceUnknown = 1, 2
	b := []byte{TagException, serviceNotAllowed, byte(e.Reason)}
	switch e.Reason {
	case NotSupported:
		b[1] = serviceUnknown
	case StaleCounter:
		b = binary.BigEndian.AppendUint32(b, e.Expected)
	}
	return b
}

func (e Exception) Error() string {
	s := "the meter answered with the exception " + nameOf(reasons, e.Reason, "%d", e.Reason)
	if e.Expected != 0 {
		s += fmt.Sprintf(" and expects %d or more", e.Expected)
	}
	return s
}

// Is reports whether target is [ErrRefused].
func (Exception) Is(target error) bool { return target == ErrRefused }

// A ServiceError is a confirmed-service-error: a kind and a value within it.
type ServiceError [2]byte

// The service errors that refuse an InitiateRequest.
var (
	CannotDecipher          = ServiceError{0, 6}
	InitiateRefused         = ServiceError{6, 0}
	VersionTooLow           = ServiceError{6, 1}
	IncompatibleConformance = ServiceError{6, 2}
	PDUTooShort             = ServiceError{6, 3}
)

var serviceErrors = map[ServiceError]string{
	CannotDecipher: "deciphering-error", InitiateRefused: "initiate: other", VersionTooLow: "dlms-version-too-low",
	IncompatibleConformance: "incompatible-conformance", PDUTooShort: "pdu-size-too-short",
	{6, 4}: "refused-by-the-VDE-handler", {0, 4}: "application-context-unsupported",
	{3, 1}: "pdu-size", {3, 2}: "service-unsupported",
}

// Marshal returns the APDU, as an initiateError.
func (e ServiceError) Marshal() []byte { return []byte{TagServiceError, 1, e[0], e[1]} }

// Name returns the standard's name for the error.
func (e ServiceError) Name() string { return nameOf(serviceErrors, e, "error %d/%d", e[0], e[1]) }

func (e ServiceError) Error() string { return "the meter answered " + e.Name() }

// Is reports whether target is [ErrRefused].
func (ServiceError) Is(target error) bool { return target == ErrRefused }

// Refusal returns the [Exception] or [ServiceError] that b is, or nil for any
// other APDU.
func Refusal(b []byte) error {
	switch {
	case len(b) >= 3 && b[0] == TagException:
		e := Exception{Reason: Reason(b[2])}
		if e.Reason == StaleCounter && len(b) == 7 {
			e.Expected = binary.BigEndian.Uint32(b[3:])
		}
		return e
	case len(b) == 4 && b[0] == TagServiceError:
		return ServiceError{b[2], b[3]}
	}
	return nil
}
