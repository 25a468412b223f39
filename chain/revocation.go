package chain

import (
	"cmp"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
)

// checkRevocation returns, for each certificate of a path, the CRLs which show
// that it is not revoked. It works down from the anchor, so that a CA's own
// status is known before its CRL is used.
func (v *verifier) checkRevocation(path []*node) ([][]*crl.List, *Error) {
	if !v.checkCRLs {
		return nil, nil
	}
	used := make([][]*crl.List, len(path))
	for i, n := range slices.Backward(path[:len(path)-1]) {
		q := revocationCheck{verifier: v, n: n, issuers: path[i+1:]}
		if err := q.run(); err != nil {
			return nil, err
		}
		for _, l := range q.used {
			used[i] = append(used[i], l.List)
		}
	}
	return used, nil
}

// A revocationCheck determines the status of one certificate (RFC 5280 6.3.3).
//
// The RFC's algorithm stops once every reason is covered. This one continues,
// and accepts a revocation from any current CRL: during a key rollover, the old
// key and the new key each sign a CRL under the same name.
type revocationCheck struct {
	*verifier
	n       *node
	issuers []*node // its path to the anchor, already validated and not revoked

	covered      uint16 // the reasons that the used CRLs cover
	used         []*decodedCRL
	withoutEntry []*decodedCRL // current CRLs that do not list n, not yet verified

	bestError *Error // what is reported if the status stays unknown
	bestRank  crlRank
}

// A crlRank says how close a CRL came to being usable. The error of the highest
// rank is reported.
type crlRank int

const (
	crlUnknownKey crlRank = iota + 1
	crlOutOfScope
	crlPartialReasons
	crlBadSigner
	crlNotYetValid
	crlStale
	crlUnusable
)

func (q *revocationCheck) record(r crlRank, err *Error) {
	if r > q.bestRank {
		q.bestError = err
		q.bestRank = r
	}
}

func (q *revocationCheck) run() *Error {
	if q.pending[q.n] {
		return newError(CRLSigner, q.n, "is needed to validate the signer of its own CRL")
	}
	if len(q.pending) > maxSignerDepth {
		q.exceedLimit("the signers of its CRLs depend on one another more than %d deep", maxSignerDepth)
	}
	q.pending[q.n] = true
	defer delete(q.pending, q.n)

	for _, p := range q.distributionPoints(q.n) {
		for _, l := range q.crls[p.issuer] {
			if !q.addSteps(attemptSteps + len(p.names)) {
				return q.limitError
			}
			if revoked := q.checkCRL(l, p); revoked != nil {
				return revoked
			}
		}
	}
	if q.covered == allReasons {
		return nil
	}
	if q.covered != 0 {
		q.record(crlPartialReasons, newError(CRLScope, q.n, "has CRLs for only some of the reasons for revocation"))
	}
	if q.bestError != nil {
		return q.bestError
	}
	return q.missingCRLError()
}

func (q *revocationCheck) missingCRLError() *Error {
	if deltas := q.deltas[q.n.issuer]; len(deltas) > 0 {
		return newError(CRLMissing, q.n, "needs a complete CRL, and %v only updates one", deltas[0]).withCRL(deltas[0].List)
	}
	signer := quote(q.n.cert.Issuer())
	for _, dp := range q.n.crlPoints {
		if dp.CRLIssuer != nil {
			signer = quote(dp.CRLIssuer[0])
		}
	}
	return newError(CRLMissing, q.n, "needs a CRL from %s, and none was given", signer)
}

// checkCRL applies one CRL. It returns an error only if the CRL revokes the
// certificate. Any other problem is recorded, since another CRL may still be
// usable.
func (q *revocationCheck) checkCRL(l *decodedCRL, p distributionPoint) *Error {
	reasons, why := l.covers(q.n, p)
	if reasons == 0 {
		q.record(crlOutOfScope, newError(CRLScope, q.n, "is not covered by %v, which %s", l, why).withCRL(l.List))
		return nil
	}
	delta := q.deltaFor(l)
	r, problem := q.checkUsable(l, delta)
	if problem != nil && r <= q.bestRank {
		return nil
	}
	entry, source := q.findRevocation(l, delta)
	if entry == nil && problem == nil {
		q.withoutEntry = append(q.withoutEntry, l)
	}
	if entry != nil && q.holdReleased(entry, l, p) {
		return nil
	}
	if entry == nil && reasons&^q.covered == 0 {
		return nil // it has nothing to add, so its signature is not worth checking
	}
	// A key cannot show that its own certificate is not revoked, unless the
	// certificate's issuer named it as cRLIssuer. Any key can report its own
	// revocation.
	if !q.verifyCRL(l, delta, p.delegated || entry != nil) {
		return nil
	}
	switch {
	case problem != nil:
		q.record(r, problem)
	case entry != nil:
		return q.revokedError(entry, source)
	default:
		q.covered |= reasons
		for _, used := range []*decodedCRL{l, delta} {
			if used != nil && !slices.Contains(q.used, used) {
				q.used = append(q.used, used)
			}
		}
	}
	return nil
}

// deltaFor returns the newest delta CRL for a complete CRL, or nil. It ignores
// those issued after the time of validation.
func (q *revocationCheck) deltaFor(complete *decodedCRL) *decodedCRL {
	lists := q.deltas[complete.issuer]
	q.addSteps(len(lists))
	for _, l := range lists {
		if l.updates(complete) && !q.now.Before(l.ThisUpdate()) {
			return l
		}
	}
	return nil
}

// checkUsable returns why a CRL cannot be used, without checking its signature.
// If there is a delta CRL, its dates apply to both (RFC 5280 5.2.4).
func (q *revocationCheck) checkUsable(complete, delta *decodedCRL) (crlRank, *Error) {
	const unknown = "has an unknown status: %v "
	newest := cmp.Or(delta, complete)
	for _, l := range []*decodedCRL{complete, newest} {
		if l.decodeError != nil {
			return crlUnusable, newError(CRLUnusable, q.n, unknown+"cannot be used", l).because(l.decodeError).withCRL(l.List)
		}
	}
	switch {
	case q.now.Before(newest.ThisUpdate()):
		return crlNotYetValid, newError(CRLNotYetValid, q.n, unknown+"is not valid before %s", newest, formatTime(newest.ThisUpdate())).withCRL(newest.List)
	case q.now.After(newest.NextUpdate()):
		return crlStale, newError(CRLStale, q.n, unknown+"is stale: the next was due at %s", newest, formatTime(newest.NextUpdate())).withCRL(newest.List)
	}
	return 0, nil
}

// findRevocation is RFC 5280 6.3.3 (i) to (k). It returns the entry that revokes the
// certificate, if any, and the CRL that holds it.
func (q *revocationCheck) findRevocation(complete, delta *decodedCRL) (*crl.Entry, *decodedCRL) {
	source := cmp.Or(delta, complete)
	entry := q.findEntry(source, q.n)
	if entry == nil && source != complete {
		entry = q.findEntry(complete, q.n)
		source = complete
	}
	if entry == nil || entry.Reason == cert.RemoveFromCRL {
		return nil, nil
	}
	return entry, source
}

// holdReleased reports whether a newer CRL no longer lists a certificate that
// was on hold. A revocation for any other reason is final, even if later CRLs
// omit it.
func (q *revocationCheck) holdReleased(entry *crl.Entry, l *decodedCRL, p distributionPoint) bool {
	return entry.Reason == cert.CertificateHold && slices.ContainsFunc(q.withoutEntry, func(newer *decodedCRL) bool {
		return q.addSteps(1) && newer.sameSeries(l) && q.verifyCRL(newer, q.deltaFor(newer), p.delegated)
	})
}

func (q *revocationCheck) revokedError(entry *crl.Entry, source *decodedCRL) *Error {
	err := newError(Revoked, q.n, "was revoked at %s (%v), says %v", formatTime(entry.Time), entry.Reason, source)
	if entry.Reason == cert.CertificateHold {
		err = newError(Revoked, q.n, "is revoked for now: it was put on hold at %s (%v), says %v", formatTime(entry.Time), entry.Reason, source)
	}
	err.Entry = entry
	return err.withCRL(source.List)
}
