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
		q := inquiry{verifier: v, n: n, issuers: path[i+1:]}
		if err := q.run(); err != nil {
			return nil, err
		}
		for _, l := range q.used {
			used[i] = append(used[i], l.List)
		}
	}
	return used, nil
}

// An inquiry seeks the status of one certificate (RFC 5280 6.3.3).
//
// The RFC stops once every reason is covered. This goes on, and honours a
// revocation in any current list: while a CA changes its key, the old key and
// the new each sign one under the same name.
type inquiry struct {
	*verifier
	n       *node
	issuers []*node // its path upwards, already validated and cleared

	covered uint16
	used    []*list
	silent  []*list // current lists without an entry for n, authentic or not

	obstacle     *Error // the best explanation so far, should the status stay unknown
	obstacleRank obstacleRank
}

// An obstacleRank says how near a list came to giving the answer.
type obstacleRank int

const (
	otherKey obstacleRank = iota + 1
	outOfScope
	someReasons
	notAuthentic
	notYetIssued
	outOfDate
	unusable
)

func (q *inquiry) note(r obstacleRank, err *Error) {
	if r > q.obstacleRank {
		q.obstacle, q.obstacleRank = err, r
	}
}

func (q *inquiry) run() *Error {
	if q.pending[q.n] {
		return fail(CRLSigner, q.n, "is needed to validate the signer of its own CRL")
	}
	if len(q.pending) > maxSignerDepth {
		q.exhaust("the signers of its CRLs depend on one another more than %d deep", maxSignerDepth)
	}
	q.pending[q.n] = true
	defer delete(q.pending, q.n)

	for _, p := range q.distributionPoints(q.n) {
		for _, l := range q.crls[p.issuer] {
			if !q.spend(attemptSteps + len(p.names)) {
				return q.exhausted
			}
			if revoked := q.consult(l, p); revoked != nil {
				return revoked
			}
		}
	}
	if q.covered == allReasons {
		return nil
	}
	if q.covered != 0 {
		q.note(someReasons, fail(CRLScope, q.n, "has CRLs for only some of the reasons for revocation"))
	}
	return cmp.Or(q.obstacle, q.missing())
}

func (q *inquiry) missing() *Error {
	if deltas := q.deltas[q.n.issuer]; len(deltas) > 0 {
		return fail(CRLMissing, q.n, "needs a complete CRL, and %v only updates one", deltas[0]).in(deltas[0].List)
	}
	signer := quote(q.n.cert.Issuer())
	for _, dp := range q.n.crlPoints {
		if dp.CRLIssuer != nil {
			signer = quote(dp.CRLIssuer[0])
		}
	}
	return fail(CRLMissing, q.n, "needs a CRL from %s, and none was given", signer)
}

// consult takes in one list, and returns an error only if that revokes.
func (q *inquiry) consult(l *list, p point) *Error {
	reasons, why := l.covers(q.n, p)
	if reasons == 0 {
		q.note(outOfScope, fail(CRLScope, q.n, "is not covered by %v, which %s", l, why).in(l.List))
		return nil
	}
	delta := q.deltaFor(l)
	r, obstacle := q.checkUsable(l, delta)
	if obstacle != nil && r <= q.obstacleRank {
		return nil
	}
	entry, source := q.listing(l, delta)
	if entry == nil && obstacle == nil {
		q.silent = append(q.silent, l)
	}
	if entry != nil && q.released(entry, l, p) {
		return nil
	}
	if entry == nil && reasons&^q.covered == 0 {
		return nil // it has nothing to add, so its signature is not worth checking
	}
	// No key vouches for itself, unless the certificate's issuer appointed it.
	// Any key may own up to being revoked.
	if !q.authentic(l, delta, p.delegated || entry != nil) {
		return nil
	}
	switch {
	case obstacle != nil:
		q.note(r, obstacle)
	case entry != nil:
		return q.revoked(entry, source)
	default:
		q.covered |= reasons
		for _, used := range []*list{l, delta} {
			if used != nil && !slices.Contains(q.used, used) {
				q.used = append(q.used, used)
			}
		}
	}
	return nil
}

// deltaFor returns the newest delta for a complete list that has been issued by
// now, or nil.
func (q *inquiry) deltaFor(complete *list) *list {
	lists := q.deltas[complete.issuer]
	q.spend(len(lists))
	for _, l := range lists {
		if l.updates(complete) && !q.now.Before(l.ThisUpdate()) {
			return l
		}
	}
	return nil
}

// checkUsable says what stands in the way of a list, apart from its signature.
// A list with a delta is as current as the delta (RFC 5280 5.2.4).
func (q *inquiry) checkUsable(complete, delta *list) (obstacleRank, *Error) {
	const unknown = "has an unknown status: %v "
	newest := cmp.Or(delta, complete)
	for _, l := range []*list{complete, newest} {
		if l.flaw != nil {
			return unusable, fail(CRLUnusable, q.n, unknown+"cannot be used", l).because(l.flaw).in(l.List)
		}
	}
	switch {
	case q.now.Before(newest.ThisUpdate()):
		return notYetIssued, fail(CRLNotYetValid, q.n, unknown+"is not valid before %s", newest, stamp(newest.ThisUpdate())).in(newest.List)
	case q.now.After(newest.NextUpdate()):
		return outOfDate, fail(CRLStale, q.n, unknown+"is stale: the next was due at %s", newest, stamp(newest.NextUpdate())).in(newest.List)
	}
	return 0, nil
}

// listing is RFC 5280 6.3.3 (i) to (k). It returns the entry that revokes the
// certificate, if any, and the list that holds it.
func (q *inquiry) listing(complete, delta *list) (*crl.Entry, *list) {
	source := cmp.Or(delta, complete)
	entry := q.entry(source, q.n)
	if entry == nil && source != complete {
		entry, source = q.entry(complete, q.n), complete
	}
	if entry == nil || entry.Reason == cert.RemoveFromCRL {
		return nil, nil
	}
	return entry, source
}

// released reports whether a newer list has dropped a hold. A revocation for any
// other reason is final, whatever later lists leave out.
func (q *inquiry) released(entry *crl.Entry, l *list, p point) bool {
	return entry.Reason == cert.CertificateHold && slices.ContainsFunc(q.silent, func(newer *list) bool {
		return q.spend(1) && newer.sameSeries(l) && q.authentic(newer, q.deltaFor(newer), p.delegated)
	})
}

func (q *inquiry) revoked(entry *crl.Entry, source *list) *Error {
	err := fail(Revoked, q.n, "was revoked at %s (%v), says %v", stamp(entry.Time), entry.Reason, source)
	if entry.Reason == cert.CertificateHold {
		err = fail(Revoked, q.n, "is revoked for now: it was put on hold at %s (%v), says %v", stamp(entry.Time), entry.Reason, source)
	}
	err.Entry = entry
	return err.in(source.List)
}

// authentic is RFC 5280 6.3.3 (f) to (h): some valid certificate with the list's
// issuer as its subject holds the key that signed the list and its delta.
func (q *inquiry) authentic(l, delta *list, mayBeSelf bool) bool {
	signers := q.candidates(l.issuer, l.keyID)
	if q.n == q.leaf && q.n.subject == l.issuer && !slices.Contains(q.bySubject[l.issuer], q.n) {
		signers = append(signers, candidate{q.n, q.n.matchKeyID(l.keyID)})
	}
	slices.SortStableFunc(signers, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.match, b.match), trueFirst(slices.Contains(q.issuers, a.node), slices.Contains(q.issuers, b.node)))
	})
	var mismatch, invalid *Error
	for _, signer := range signers {
		if signer.match == keyIDDiffers && invalid != nil || q.exhausted != nil {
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
			invalid = fail(CRLSigner, q.n, "has an unknown status: %v has no valid signer", l).because(err).in(l.List)
		}
	}
	if err := cmp.Or(invalid, mismatch); err != nil {
		q.note(notAuthentic, err)
	} else {
		q.note(otherKey, fail(CRLSignature, q.n, "has an unknown status: %v was signed by a key that none of the certificates holds", l).in(l.List))
	}
	return false
}

func (q *inquiry) checkSignatures(signer *node, lists ...*list) *Error {
	for _, l := range lists {
		if l == nil {
			continue
		}
		if err := q.checkSignature(l.List, signer); err != nil {
			return fail(signatureReason(err, CRLSignature), q.n, "has an unknown status: %v fails the check against %s", l, describe(signer.cert)).
				because(err).in(l.List)
		}
	}
	return nil
}

// checkSigner validates the signer of a CRL, under the same anchor.
func (q *inquiry) checkSigner(signer *node, mayBeSelf bool) *Error {
	switch signer.decode(); {
	case !signer.allows(cert.CRLSign):
		return fail(KeyUsage, signer, "may not sign CRLs: its keyUsage lacks cRLSign")
	case slices.Contains(q.issuers, signer), signer == q.n && mayBeSelf:
		return nil
	}
	_, err := q.find(signer, goal{anchor: q.issuers[len(q.issuers)-1]})
	return err
}
