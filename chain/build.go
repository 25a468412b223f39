package chain

import (
	"bytes"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
)

// A goal says what kind of path a search must find.
type goal struct {
	anchor *node // the required anchor, or nil for any
	policy policyInputs
	accept func(*Path) error
}

// A search walks depth first from a certificate towards the anchors. It checks
// each signature at once, to drop wrong issuers early. The other checks run when
// it reaches an anchor.
type search struct {
	*verifier
	goal
	best     *Error
	bestRank rank
}

// A rank says how far a failed path got. The error of the highest rank is
// reported.
type rank int

const (
	rankDeadEnd rank = iota + 1
	rankSignature
	rankValidation
	rankStatusUnknown
	rankRevoked
	rankRejected
)

func (v *verifier) find(n *node, g goal) (*Path, *Error) {
	s := search{verifier: v, goal: g}
	path := s.extend([]*node{n})
	switch {
	case v.limitError != nil:
		return nil, v.limitError
	case path == nil:
		return nil, s.best
	}
	return path, nil
}

// record keeps err if its path got further than any path before it.
func (s *search) record(r rank, path []*node, err *Error) {
	if r > s.bestRank {
		best := *err // copied, since searches share a node's decodeError
		best.Path = certificates(path)
		s.best = &best
		s.bestRank = r
	}
}

func certificates(path []*node) []*cert.Certificate {
	list := make([]*cert.Certificate, len(path))
	for i, n := range path {
		list[i] = n.cert
	}
	return list
}

func (s *search) trusts(n *node) bool { return n.anchor && (s.anchor == nil || s.anchor == n) }

// extend returns a valid path that begins with the given one, if there is one.
func (s *search) extend(path []*node) *Path {
	top := path[len(path)-1]
	if s.trusts(top) {
		// The search ends at an anchor, with one exception: if the target is an end
		// entity that is listed among the anchors, a path to another anchor is still
		// tried.
		if found := s.finish(path); found != nil || len(path) > 1 || top.cert.IsCA() {
			return found
		}
		s.bestRank = 0
		if top.selfIssued() {
			return nil
		}
	}
	if len(path) == maxPathLength {
		s.record(rankDeadEnd, path, newError(TooLong, top, "is not a trust anchor, and a path may not hold more than %d certificates", maxPathLength))
		return nil
	}
	var tried issuerAttempts
	for _, c := range s.candidates(top.issuer, authorityKeyID(top.cert.Extensions())) {
		if c.match == keyIDDiffers && tried.issuer != nil || s.limitError != nil {
			break
		}
		if !s.isSigner(c, top, &tried) || s.closesLoop(path, c.node) {
			continue
		}
		tried.followed = true
		if found := s.extend(append(path, c.node)); found != nil {
			return found
		}
	}
	if !tried.followed {
		s.recordDeadEnd(path, tried)
	}
	return nil
}

// issuerAttempts records what happened to the candidates for one certificate's
// issuer.
type issuerAttempts struct {
	nameMatched bool   // a candidate had the issuer's name
	mismatch    *Error // a likely candidate failed the signature check
	issuer      *node  // the candidate whose key signed the certificate
	followed    bool   // the search continued from a candidate
}

// isSigner reports whether c's key signed child, and records the outcome in
// tried.
func (s *search) isSigner(c candidate, child *node, tried *issuerAttempts) bool {
	tried.nameMatched = true
	err := s.checkSignature(child.cert, c.node)
	if err == nil {
		tried.issuer = c.node
	} else if tried.mismatch == nil && c.match != keyIDDiffers {
		if reason := signatureReason(err, BadSignature); reason == BadSignature {
			tried.mismatch = newError(reason, child, "was altered, or was not signed by %s", describe(c.cert)).because(err)
		} else {
			tried.mismatch = newError(reason, child, "cannot be checked against %s", describe(c.cert)).because(err)
		}
	}
	return err == nil
}

// closesLoop reports whether n would close a loop: a name and key may occur once
// among a path's issuers (RFC 4158 2.4.2). The first certificate may share them
// with an issuer, as a link certificate does with its root.
func (s *search) closesLoop(path []*node, n *node) bool {
	return n == path[0] || !s.trusts(n) && slices.ContainsFunc(path[1:], func(m *node) bool {
		return m.subject == n.subject && bytes.Equal(m.cert.RawPublicKey(), n.cert.RawPublicKey())
	})
}

// recordDeadEnd explains why no issuer could be added to a path.
func (s *search) recordDeadEnd(path []*node, tried issuerAttempts) {
	top := path[len(path)-1]
	issuer := quote(top.cert.Issuer())
	switch {
	case top.selfIssued() && s.checkSignature(top.cert, top) == nil:
		s.record(rankDeadEnd, path, newError(UntrustedRoot, top, "is self-signed and is not a trust anchor"))
	case tried.issuer != nil:
		s.record(rankDeadEnd, path, newError(Loop, top, "was issued by %s, which is already in the path: these CAs certify each other and reach no anchor", issuer))
	case tried.mismatch != nil:
		s.record(rankSignature, path, tried.mismatch)
	case tried.nameMatched:
		s.record(rankDeadEnd, path, newError(UnknownIssuer, top, "was issued by %s with key identifier %.32X, and the CAs of that name that were given have other keys",
			issuer, authorityKeyID(top.cert.Extensions())))
	default:
		s.record(rankDeadEnd, path, newError(UnknownIssuer, top, "was issued by %s, which is neither a trust anchor nor among the other certificates", issuer))
	}
}

// finish validates a path that has reached an anchor.
func (s *search) finish(path []*node) *Path {
	policies, err := s.validate(path, s.policy)
	if err != nil {
		s.record(rankValidation, path, err)
		return nil
	}
	found := &Path{Certificates: certificates(path), Policies: policies}
	if found.CRLs, err = s.checkRevocation(path); err != nil {
		r := rankStatusUnknown
		if err.Reason == Revoked {
			r = rankRevoked
		}
		s.record(r, path, err)
		return nil
	}
	if s.accept != nil && s.limitError == nil {
		// The caller's check may be slow, so a rejection counts as much as a signature
		// check.
		if err := s.accept(found); err != nil && s.addSteps(maxSteps/maxSignatures) {
			s.record(rankRejected, path, newError(Rejected, path[0], "was rejected").because(err))
			return nil
		}
	}
	return found
}
