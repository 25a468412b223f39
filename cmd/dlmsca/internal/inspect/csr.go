package inspect

import (
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/profiles"
)

type request struct {
	header
	holder
	publicKey
	SignatureValid bool `json:"signature_valid"`
	details
}

func describeCSR(head header, r *csr.Request) Description {
	head.Kind = "request"
	return request{
		head, describeHolder(r, profiles.DetectRequest(r)), describePublicKey(r.PublicKey()), r.CheckSignature() == nil,
		describeDetails(r.Algorithm(), r.Extensions(), profiles.LintRequest(r, profiles.LintOptions{})),
	}
}

// Print implements [Description].
func (r request) Print(t cli.Table) {
	r.header.print(t, "CSR")
	r.holder.print(t)
	r.publicKey.print(t)
	if r.SignatureValid {
		t.Field("Signature", "verifies")
	} else {
		t.Field("Signature", "does not verify")
	}
	r.details.print(t)
}
