package meterreport

import (
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/personalise"
)

// PrintProof prints the steps of a check that succeeded, and the certificates that
// the meter should not hold.
func PrintProof(s *cli.Session, address string, proof *personalise.Proof, failure error) error {
	if s.JSON {
		return s.PrintJSON(struct {
			*personalise.Proof
			verdict
		}{proof, newVerdict(address, failure)})
	}
	for _, v := range proof.Certificates {
		s.Printf("ok  %s certificate %v validates up to %s%s", v.Profile, v.Serial, v.Anchor, remark(!v.RevocationChecked, "revocation not checked"))
	}
	if proof.Mechanism != "" {
		s.Printf("ok  meter and client authenticated each other by signature (%s)", proof.Mechanism)
	}
	if proof.AgreedKey {
		s.Printf("ok  a signed request under an agreed key was answered")
	}
	for _, u := range proof.Untrusted {
		if u.Fatal {
			s.Printf("bad %v", u)
		} else {
			s.Warn(u.String())
		}
	}
	if failure == nil {
		s.Printf("%v: the check passed", proof.Title)
	}
	return nil
}
