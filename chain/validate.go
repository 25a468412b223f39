package chain

import (
	"slices"

	"github.com/dlmsca/dlmsca/cert"
)

// validate applies RFC 5280 6.1 to a path, from the anchor at its end down to
// its first certificate. The search has already chained the names and checked
// the signatures; revocation comes afterwards.
func (v *verifier) validate(path []*node, inputs policyInputs) ([]cert.OID, *Error) {
	last := len(path) - 1
	policy := newPolicyState(inputs, last)
	length := lengthLimit{left: len(path)}
	for i, n := range slices.Backward(path) {
		if !v.addSteps(attemptSteps) {
			return nil, v.limitError
		}
		isAnchor := i == last
		isTarget := i == 0
		err := v.checkCertificate(n)
		if err == nil && (isAnchor || !isTarget) {
			err = checkIssuer(n)
		}
		if err == nil && isAnchor && isTarget {
			err = v.checkOwnSignature(n)
		}
		if err == nil && !isTarget {
			err = length.process(n, isAnchor)
		}
		if err == nil {
			err = v.applyConstraints(path[i:], isTarget, policy)
		}
		if err != nil {
			return nil, err
		}
	}
	return policy.finish(path[0])
}

// applyConstraints checks the names and policies of the first certificate of a
// path, whose issuers have been processed already (RFC 5280 6.1.3 (b) to (f)).
func (v *verifier) applyConstraints(path []*node, isTarget bool, policy *policyState) *Error {
	n := path[0]
	issuers := path[1:]
	if isTarget || !n.selfIssued() {
		if err := v.checkNames(n, issuers); err != nil {
			return err
		}
	}
	if !v.addSteps(policy.cost(n)) {
		return v.limitError
	}
	return policy.process(n, len(issuers) == 0, isTarget)
}

// checkCertificate runs the checks that need no other certificate.
func (v *verifier) checkCertificate(n *node) *Error {
	n.decode()
	switch {
	case n.decodeError != nil:
		return n.decodeError
	case v.isCurrent(n):
		return nil
	case v.now.Before(n.cert.NotBefore()):
		return newError(NotYetValid, n, "is not valid before %s", formatTime(n.cert.NotBefore()))
	}
	return newError(Expired, n, "expired at %s", formatTime(n.cert.NotAfter()))
}

func (v *verifier) isCurrent(n *node) bool {
	return !v.now.Before(n.cert.NotBefore()) && !v.now.After(n.cert.NotAfter())
}

// checkIssuer is RFC 5280 6.1.4 (k) and (n).
func checkIssuer(n *node) *Error {
	switch {
	case !n.basic.CA:
		return newError(NotCA, n, "is not a CA: it has no basicConstraints that says so")
	case !n.allows(cert.KeyCertSign):
		return newError(KeyUsage, n, "may not sign certificates: its keyUsage lacks keyCertSign")
	}
	return nil
}

// checkOwnSignature handles a root that is both the target and the anchor.
// Without it, such a path would pass with no signature checked at all.
func (v *verifier) checkOwnSignature(n *node) *Error {
	if !n.selfIssued() || n.matchKeyID(authorityKeyID(n.cert.Extensions())) == keyIDDiffers {
		return nil
	}
	if err := v.checkSignature(n.cert, n); err != nil {
		return newError(signatureReason(err, BadSignature), n, "fails the check of its own signature").because(err)
	}
	return nil
}

// A lengthLimit is max_path_length, and the CA that set it.
type lengthLimit struct {
	left  int
	setBy *node
}

// process is RFC 5280 6.1.4 (l) and (m).
func (l *lengthLimit) process(ca *node, isAnchor bool) *Error {
	if !isAnchor && !ca.selfIssued() {
		if l.left == 0 {
			return newError(PathLength, ca, "is one CA too many below %s, whose pathLenConstraint is %d", describe(l.setBy.cert), l.setBy.basic.PathLen)
		}
		l.left--
	}
	if ca.basic.HasPathLen && ca.basic.PathLen < l.left {
		l.left = ca.basic.PathLen
		l.setBy = ca
	}
	return nil
}
