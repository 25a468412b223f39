package chain

import (
	"cmp"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
)

// verifyCRL is RFC 5280 6.3.3 (f) to (h). It reports whether a valid certificate
// of the CRL's issuer holds the key that signed both the CRL and its delta. If
// mayBeSelf is set, that may be the certificate whose status is being checked.
func (q *revocationCheck) verifyCRL(l, delta *decodedCRL, mayBeSelf bool) bool {
	signers := q.candidates(l.issuer, l.keyID)
	if q.n == q.leaf && q.n.subject == l.issuer && !slices.Contains(q.named(l.issuer), q.n) {
		signers = append(signers, candidate{q.n, q.n.matchKeyID(l.keyID)})
	}
	slices.SortStableFunc(signers, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.match, b.match), trueFirst(slices.Contains(q.issuers, a.node), slices.Contains(q.issuers, b.node)))
	})
	var mismatch, invalid *Error
	for _, signer := range signers {
		if signer.match == keyIDDiffers && invalid != nil || q.limitError != nil {
			break
		}
		if err := q.checkSignatures(signer.node, l, delta); err != nil {
			if mismatch == nil && signer.match != keyIDDiffers {
				mismatch = err
			}
			continue
		}
		err := q.checkSigner(signer.node, mayBeSelf)
		if err == nil {
			return true
		}
		if invalid == nil {
			invalid = newError(CRLSigner, q.n, "has an unknown status: %v has no valid signer", l).because(err).withCRL(l.List)
		}
	}
	if err := cmp.Or(invalid, mismatch); err != nil {
		q.record(crlBadSigner, err)
	} else {
		q.record(crlUnknownKey, newError(CRLSignature, q.n, "has an unknown status: %v was signed by a key that none of the certificates holds", l).withCRL(l.List))
	}
	return false
}

func (q *revocationCheck) checkSignatures(signer *node, lists ...*decodedCRL) *Error {
	for _, l := range lists {
		if l == nil {
			continue
		}
		if err := q.checkSignature(l.List, signer); err != nil {
			return newError(signatureReason(err, CRLSignature), q.n, "has an unknown status: %v fails the check against %s", l, describe(signer.cert)).
				because(err).withCRL(l.List)
		}
	}
	return nil
}

// checkSigner validates the signer of a CRL, under the same anchor.
func (q *revocationCheck) checkSigner(signer *node, mayBeSelf bool) *Error {
	signer.decode()
	switch {
	case !signer.allows(cert.CRLSign):
		return newError(KeyUsage, signer, "may not sign CRLs: its keyUsage lacks cRLSign")
	case slices.Contains(q.issuers, signer), signer == q.n && mayBeSelf:
		return nil
	}
	_, err := q.find(signer, goal{anchor: q.issuers[len(q.issuers)-1]})
	return err
}
