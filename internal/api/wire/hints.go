package wire

import (
	"errors"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// hints words the steps that a client can take in terms of the API. The client
// recognises a step by this text, so each format must be unlike the others. A
// client shows a text that it does not recognise as it is.
var hints = hint.Wording{
	hint.NameIssuer:         `set "ca" to one of %s`,
	hint.NameIssuerOfSerial: `set "ca" as well as the serial`,
	hint.UseSuccessor:       `set "ca" to its successor %s, or leave "ca" out`,
	hint.AddOrNameCA:        `ask the server's operator for a Sub-CA, or choose "ca" from %s`,
	hint.OmitTitle:          `leave out "title"`,
	hint.ReplaceKey:         `if the device has a new key, send "replace": true for this CSR alone: it revokes the old certificate`,
	hint.ReplaceOneOfBatch:  `two devices share a system title, or one created a new key: keep the right CSR, and send "replace": true for it alone`,
	hint.ListCertificates:   "GET " + Base + "/certificates lists the issued certificates",
	hint.ReleaseIfSafe:      "if the key is safe, release certificate %s: POST " + Base + `/revocations with "reason": "removeFromCRL"`,

	// The API has nothing to add to these steps, but the command line has.
	hint.PutTitleInCSR: string(hint.PutTitleInCSR),
	hint.CreateDLMSKey: string(hint.CreateDLMSKey),
}

// FromRefusal returns a refusal in its JSON form, with its hint in terms of the API.
func FromRefusal(r *ca.Refusal) *Error {
	fix := hints.Of(r)
	if fix == r.Fix { // the step may be part of a longer text
		fix = hints.Reword(fix)
	}
	return &Error{Cause: string(r.Cause), Message: r.Err.Error(), Hint: fix}
}

// Refusal reverses [FromRefusal]. The result has the hint that a local PKI would give.
func (e Error) Refusal() *ca.Refusal {
	err := hints.Restore(errors.New(e.Message), e.Hint)
	return &ca.Refusal{Cause: ca.Cause(e.Cause), Err: err, Fix: hint.Of(err)}
}
