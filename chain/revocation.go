package chain

import (
	"cmp"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
)

// checkRevocation returns the lists that clear each certificate of a path. It
// works down from the anchor, so that a CA is cleared before its CRL is used.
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

// An revocationCheck seeks the status of one certificate (RFC 5280 6.3.3).
//
// The RFC stops once every reason is covered. This goes on, and honours a
// revocation in any current list: while a CA changes its key, the old key and
// the new each sign one under the same name.
type revocationCheck struct {
	*verifier
	n       *node
	issuers []*node // its path upwards, already validated and cleared

	covered      uint16
	used         []*decodedCRL
	withoutEntry []*decodedCRL // current lists without an entry for n, authentic or not

	bestError *Error // the best explanation so far, should the status stay unknown
	bestRank  crlRank
}

// An crlRank says how near a list came to giving the answer.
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
		q.bestError, q.bestRank = err, r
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
	return cmp.Or(q.bestError, q.missingCRLError())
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

// checkCRL takes in one list, and returns an error only if that revokes.
func (q *revocationCheck) checkCRL(l *decodedCRL, p distributionPoint) *Error {
	reasons, why := l.covers(q.n, p)
	if reasons == 0 {
		q.record(crlOutOfScope, newError(CRLScope, q.n, "is not covered by %v, which %s", l, why).withCRL(l.List))
		return nil
	}
	delta := q.deltaFor(l)
	r, obstacle := q.checkUsable(l, delta)
	if obstacle != nil && r <= q.bestRank {
		return nil
	}
	entry, source := q.findRevocation(l, delta)
	if entry == nil && obstacle == nil {
		q.withoutEntry = append(q.withoutEntry, l)
	}
	if entry != nil && q.holdReleased(entry, l, p) {
		return nil
	}
	if entry == nil && reasons&^q.covered == 0 {
		return nil // it has nothing to add, so its signature is not worth checking
	}
	// No key vouches for itself, unless the certificate's issuer appointed it.
	// Any key may own up to being revoked.
	if !q.verifyCRL(l, delta, p.delegated || entry != nil) {
		return nil
	}
	switch {
	case obstacle != nil:
		q.record(r, obstacle)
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

// deltaFor returns the newest delta for a complete list that has been issued by
// now, or nil.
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

// checkUsable says what stands in the way of a list, apart from its signature.
// A list with a delta is as current as the delta (RFC 5280 5.2.4).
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
// certificate, if any, and the list that holds it.
func (q *revocationCheck) findRevocation(complete, delta *decodedCRL) (*crl.Entry, *decodedCRL) {
	source := cmp.Or(delta, complete)
	entry := q.findEntry(source, q.n)
	if entry == nil && source != complete {
		entry, source = q.findEntry(complete, q.n), complete
	}
	if entry == nil || entry.Reason == cert.RemoveFromCRL {
		return nil, nil
	}
	return entry, source
}

// holdReleased reports whether a newer list has dropped a hold. A revocation for any
// other reason is final, whatever later lists leave out.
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
