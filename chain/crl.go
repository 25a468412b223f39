package chain

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
)

// allReasons is ReasonFlags with every bit but the first, which is unused.
const allReasons uint16 = 0x1FE

// A decodedCRL is a CRL with its extensions decoded.
type decodedCRL struct {
	*crl.List
	issuer       dn
	keyID        []byte
	number, base *big.Int // base is set in a delta CRL
	scope        crl.Scope
	rawScope     []byte
	names        map[location]bool // of its distribution point; nil if it names none
	decodeError  error             // why it is unusable, or nil
}

// indexCRLs groups complete CRLs and delta CRLs by issuer, the newest first.
func indexCRLs(crls []*crl.List) (complete, deltas map[dn][]*decodedCRL) {
	var lists []*decodedCRL
	for _, c := range crls {
		l := &decodedCRL{List: c, issuer: prepareName(c.Issuer())}
		l.decodeError = l.decode()
		if l.decodeError == nil {
			l.decodeError = l.checkExtensions()
		}
		if l.decodeError == nil {
			l.decodeError = l.checkFields()
		}
		lists = append(lists, l)
	}
	// CRL numbers order the CRLs that were issued in the same second.
	none := new(big.Int)
	slices.SortStableFunc(lists, func(a, b *decodedCRL) int {
		return cmp.Or(b.ThisUpdate().Compare(a.ThisUpdate()), cmp.Or(b.number, none).Cmp(cmp.Or(a.number, none)))
	})
	complete = map[dn][]*decodedCRL{}
	deltas = map[dn][]*decodedCRL{}
	for _, l := range lists {
		group := complete
		if l.base != nil {
			group = deltas
		}
		group[l.issuer] = append(group[l.issuer], l)
	}
	return complete, deltas
}

func (l *decodedCRL) decode() error {
	var errs [4]error
	l.keyID, errs[0] = l.Extensions().AuthorityKeyID()
	l.number, errs[1] = l.Number()
	l.base, errs[2] = l.BaseNumber()
	l.scope, errs[3] = l.Scope()
	e, _ := l.Extensions().Find(crl.OIDIssuingDistributionPoint())
	l.rawScope = e.Value
	if l.scope.FullName != nil || l.scope.RelativeName != nil {
		l.names = map[location]bool{}
		for _, name := range append(locations(l.scope.FullName), relativeLocation(l.issuer, l.scope.RelativeName)...) {
			l.names[name] = true
		}
	}
	return cmp.Or(errs[:]...)
}

// checkExtensions applies RFC 5280 5.2: a critical extension that is not
// understood makes the whole CRL unusable.
func (l *decodedCRL) checkExtensions() error {
	for _, e := range l.Extensions() {
		switch {
		case !e.Critical, e.ID == crl.OIDDeltaIndicator(), e.ID == crl.OIDIssuingDistributionPoint(), e.ID == cert.OIDIssuerAltName():
		case e.ID == crl.OIDNumber(), knownExtensions[e.ID].neverCritical:
			return fmt.Errorf("it has a critical %s, which RFC 5280 forbids", e.ID.Name())
		default:
			return fmt.Errorf("it has the critical extension %s, which is not understood", e.ID.Name())
		}
	}
	return checkNoDuplicates(l.Extensions())
}

func (l *decodedCRL) checkFields() error {
	switch {
	case l.Version() > 2:
		return fmt.Errorf("it has the unknown version %d", l.Version())
	case l.Version() < 2 && (len(l.Extensions()) > 0 || l.Has(crl.EntryExtensions)):
		return errors.New("it has extensions, but is of version 1")
	case l.NextUpdate().IsZero():
		return errors.New("it has no nextUpdate, so nothing shows that it is current")
	case l.Has(crl.CriticalEntryExtension):
		return errors.New("an entry has a critical extension that is not understood")
	case l.Has(crl.BadEntryExtension):
		return errors.New("an entry has a malformed or repeated extension")
	case l.Has(crl.IndirectEntries) && !l.scope.Indirect:
		return errors.New("an entry names another issuer, but the CRL is not an indirect CRL")
	}
	return nil
}

// sameSeries reports whether two CRLs have the same issuer, key and scope, so
// that the newer one replaces or updates the older (RFC 5280 6.3.3 (c)).
func (l *decodedCRL) sameSeries(other *decodedCRL) bool {
	return l.issuer == other.issuer && bytes.Equal(l.rawScope, other.rawScope) && bytes.Equal(l.keyID, other.keyID)
}

// updates reports whether the delta l may be applied to a complete CRL
// (RFC 5280 5.2.4).
func (l *decodedCRL) updates(complete *decodedCRL) bool {
	return l.number != nil && complete.number != nil && l.sameSeries(complete) &&
		complete.number.Cmp(l.base) >= 0 && complete.number.Cmp(l.number) < 0
}

// A distributionPoint is a certificate's distribution point, prepared for comparison.
type distributionPoint struct {
	issuer    dn   // who signs its CRLs
	delegated bool // the certificate names that signer as its cRLIssuer
	names     []location
	reasons   uint16
}

// distributionPoints returns a certificate's distribution points, one for each
// CRL signer. The last is the default point that RFC 5280 6.3.3 assumes for the
// issuer's other CRLs.
func (v *verifier) distributionPoints(n *node) []distributionPoint {
	if n.points != nil {
		return n.points
	}
	for _, dp := range n.crlPoints {
		p := distributionPoint{delegated: dp.CRLIssuer != nil, names: locations(dp.FullName), reasons: allReasons}
		if dp.HasReasons {
			p.reasons &= dp.Reasons
		}
		if dp.FullName == nil && dp.RelativeName == nil {
			p.names = locations(dp.CRLIssuer)
		}
		signers := []dn{n.issuer}
		if p.delegated {
			signers = directoryNames(dp.CRLIssuer)
		}
		for _, p.issuer = range signers {
			if dp.RelativeName != nil && v.addSteps(len(dp.RelativeName)+len(p.issuer)) {
				p.names = relativeLocation(p.issuer, dp.RelativeName)
			}
			n.points = append(n.points, p)
		}
	}
	n.points = append(n.points, distributionPoint{issuer: n.issuer, names: append(locations(n.issuerNames), n.issuer.location()), reasons: allReasons})
	return n.points
}

// covers is RFC 5280 6.3.3 (b) and (d), for a CRL from the point's signer. It
// returns the revocation reasons that the CRL covers for n. If there are none,
// why explains it.
func (l *decodedCRL) covers(n *node, p distributionPoint) (reasons uint16, why string) {
	reasons = p.reasons
	if l.scope.HasReasons {
		reasons &= l.scope.Reasons
	}
	switch {
	case p.delegated && !l.scope.Indirect:
		return 0, "is not an indirect CRL"
	case l.names != nil && !slices.ContainsFunc(p.names, func(name location) bool { return l.names[name] }):
		return 0, "is for another distribution point"
	case l.scope.OnlyEndEntities && n.basic.CA:
		return 0, "holds only end entities"
	case l.scope.OnlyCAs && !n.basic.CA:
		return 0, "holds only CAs"
	case l.scope.OnlyAttributeCerts:
		return 0, "holds only attribute certificates"
	}
	return reasons, "holds only other reasons"
}

// findEntry returns the CRL's entry for a certificate (RFC 5280 5.3.3), or nil.
// If there are several, a final revocation wins over a hold, and a hold over
// removeFromCRL.
func (v *verifier) findEntry(l *decodedCRL, n *node) (found *crl.Entry) {
	for e := range l.Lookup(n.cert.Serial()) {
		names := e.Issuer()
		cost := attemptSteps
		for _, g := range names {
			cost += len(g.Value)
		}
		if !v.addSteps(cost) {
			return nil
		}
		ours := l.issuer == n.issuer
		if names != nil {
			ours = slices.Contains(directoryNames(names), n.issuer)
		}
		if ours && (found == nil || found.Reason == cert.RemoveFromCRL || found.Reason == cert.CertificateHold && e.Reason != cert.RemoveFromCRL) {
			found = &e
		}
	}
	return found
}

func (l *decodedCRL) String() string {
	kind := "CRL"
	if l.base != nil {
		kind = "delta CRL"
	}
	if l.number == nil || l.number.BitLen() > 160 {
		return fmt.Sprintf("the %s of %s", kind, quote(l.Issuer()))
	}
	return fmt.Sprintf("%s number %v of %s", kind, l.number, quote(l.Issuer()))
}
