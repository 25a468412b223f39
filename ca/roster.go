package ca

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// An authority is one CA as a transaction saw it.
type authority struct {
	*store.CA
	cert *cert.Certificate // nil while requested
	key  *keys.PublicKey   // nil while requested, or if it is of a kind unknown to us

	request *csr.Request // in place of cert, while requested

	linkCerts []*cert.Certificate // a root's link certificates

	parent, predecessor, successor *authority

	// barred is the revoked or held certificate that stops its issuing.
	barred *store.Certificate

	constraintsOnce sync.Once
	constraints     *chain.Constraints // nil if no CA of its chain has any
}

func (a *authority) isRoot() bool {
	return a.cert != nil && a.parent == nil && a.cert.Subject().Equal(a.cert.Issuer())
}

func (a *authority) subject() cert.Name {
	if a.request != nil {
		return a.request.Subject()
	} else if a.cert != nil {
		return a.cert.Subject()
	}
	return cert.Name{}
}

// publicKey is key, but known while the CA is requested too.
func (a *authority) publicKey() *keys.PublicKey {
	if a.request == nil {
		return a.key
	}
	key, _ := a.request.PublicKey() // we made it
	return key
}

// isBeingAdopted reports whether only a part of the CA's index is on record.
func (a *authority) isBeingAdopted() bool { return a.State == store.Requested && a.cert != nil }

// A roster is all CAs at one moment. Each transaction reads its own, since
// another process may revoke or retire a CA at any time.
type roster struct {
	all      []*authority // by name
	policies []cert.OID   // for templates that name none
}

const (
	settingsSpace   = "settings"
	policiesSetting = "policies"

	// requestSpace holds the CSR of each CA that has had to wait for its certificate.
	requestSpace = "ca-requests"
)

// maxDepth leaves room for an end entity in a path of 10 certificates.
const maxDepth = 9

// A caReader reads the CAs from a store. It parses each certificate only once.
type caReader struct {
	certificates sync.Map // It maps DER to *cert.Certificate.
}

// roster reads the CAs in a transaction of its own.
func (p *PKI) roster(ctx context.Context) (r *roster, err error) {
	err = p.store.View(ctx, func(tx *store.Tx) (err error) {
		r, err = p.reader.readRoster(tx)
		return err
	})
	return r, err
}

// readRoster returns the CAs as a transaction sees them.
func (reader *caReader) readRoster(tx *store.Tx) (*roster, error) {
	records, err := tx.CAs()
	if err != nil {
		return nil, err
	}
	r := &roster{}
	var fingerprints []keys.Fingerprint
	for _, record := range records {
		if err := checkName(record.Name); err != nil { // it would lead out of the folder
			return nil, hint.With(fmt.Errorf("the store is damaged: %w", errors.Unwrap(err)), "see dlmsca store restore --help")
		}
		a := &authority{CA: record}
		if record.Certificate != nil {
			if a.cert, err = reader.parseOnce(record.Certificate); err != nil {
				return nil, fmt.Errorf("the certificate of CA %q in the store: %w", a.Name, err)
			}
			if a.key, _ = a.cert.PublicKey(); a.key != nil {
				fingerprints = append(fingerprints, a.key.Fingerprint())
			}
		} else if der, err := tx.Value(requestSpace, a.Name); err == nil { // a fault fails the transaction
			if a.request, err = csr.Parse(der); err != nil {
				return nil, fmt.Errorf("the request of CA %q in the store: %w", a.Name, err)
			}
		}
		for _, der := range record.Links {
			if link, err := reader.parseOnce(der); err == nil { // It was parsed before it was stored.
				a.linkCerts = append(a.linkCerts, link)
			}
		}
		r.all = append(r.all, a)
	}
	certified, err := tx.ByKeys(fingerprints...)
	if err != nil {
		return nil, err
	}
	for _, a := range r.all {
		a.parent, a.predecessor, a.successor = r.find(a.Parent), r.find(a.Predecessor), r.find(a.Successor)
		if a.key == nil || a.isRoot() { // a revoked link does not stop a root
			continue
		}
		held := certified[a.key.Fingerprint()]
		if held == nil && a.parent != nil { // an adopted index line has no key
			if held, err = a.parent.recordsOf(tx, a.cert); err != nil {
				return nil, err
			}
		}
		a.barred = barring(held, storedState)
	}
	if err := r.checkLinks(); err != nil {
		return nil, err
	}
	r.policies, err = readPolicies(tx)
	return r, err
}

// recordsOf returns a's record with the serial of c, if there is one.
func (a *authority) recordsOf(tx *store.Tx, c *cert.Certificate) ([]*store.Certificate, error) {
	found, err := tx.BySerials(c.Serial())
	return slices.DeleteFunc(found[c.Serial()], func(r *store.Certificate) bool { return r.CA != a.Name }), err
}

// checkLinks makes sure that every walk from CA to CA ends. Each change reads
// the roster again before it commits, so a cycle is never stored.
func (r *roster) checkLinks() error {
	longer := func(a *authority, limit int, next func(*authority) *authority) bool {
		for ; a != nil && limit > 0; limit-- {
			a = next(a)
		}
		return a != nil
	}
	for _, a := range r.all {
		if longer(a, maxDepth, func(a *authority) *authority { return a.parent }) {
			return refuse(CannotIssue, "CA %q would be its own ancestor, or more than %d CAs deep", a.Name, maxDepth)
		}
		if longer(a, len(r.all), func(a *authority) *authority { return a.successor }) ||
			longer(a, len(r.all), func(a *authority) *authority { return a.predecessor }) {
			return refuse(CannotIssue, "CA %q would be its own successor", a.Name)
		}
	}
	return nil
}

func (reader *caReader) parseOnce(der []byte) (*cert.Certificate, error) {
	if c, ok := reader.certificates.Load(string(der)); ok {
		return c.(*cert.Certificate), nil
	}
	c, err := cert.Parse(der)
	if err == nil {
		reader.certificates.Store(string(der), c)
	}
	return c, err
}

func readPolicies(tx *store.Tx) (policies []cert.OID, err error) {
	text, err := tx.Value(settingsSpace, policiesSetting)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for dotted := range strings.FieldsSeq(string(text)) {
		oid, err := cert.ParseOID(dotted)
		if err != nil {
			return nil, fmt.Errorf("the PKI's policies in the store: %w", err)
		}
		policies = append(policies, oid)
	}
	return policies, nil
}

func writePolicies(tx *store.Tx, actor string, policies []cert.OID) error {
	var text []byte
	for _, oid := range policies {
		text = fmt.Appendln(text, oid)
	}
	return tx.PutValue(actor, settingsSpace, policiesSetting, text)
}

func (r *roster) find(name string) *authority {
	if i := slices.IndexFunc(r.all, func(a *authority) bool { return a.Name == name }); i >= 0 {
		return r.all[i]
	}
	return nil
}

// holding returns the CA that has a key, or nil.
func (r *roster) holding(key *keys.PublicKey) *authority {
	for _, a := range r.all {
		if key != nil && key.Equal(a.publicKey()) {
			return a
		}
	}
	return nil
}

func (r *roster) where(keep func(*authority) bool) []*authority {
	return slices.DeleteFunc(slices.Clone(r.all), func(a *authority) bool { return !keep(a) })
}

// choose returns the CA of that name, or without one the only active Sub-CA.
// Where there has never been a Sub-CA, a lone root takes that place.
func (r *roster) choose(name string) (*authority, error) {
	if len(r.all) == 0 {
		return nil, refuse(NotFound, "this PKI has no CA, since its founding was cut off").fix("repeat the command that was to found it")
	}
	if name != "" {
		if a := r.find(name); a != nil {
			return a, nil
		}
		return nil, refuse(NotFound, "there is no CA %.64q", name).fix("this PKI has %s", names(r.all))
	}
	subs := r.where(func(a *authority) bool { return a.State == store.Active && !a.isRoot() })
	if usable := r.where(func(a *authority) bool { return slices.Contains(subs, a) && a.checkNotRevoked() == nil }); len(usable) > 0 {
		subs = usable
	}
	if roots := r.activeRoots(); len(roots) == 1 && len(r.where((*authority).isRoot)) == len(r.all) {
		return roots[0], nil
	}
	switch len(subs) {
	case 0:
		if waiting := r.where(func(a *authority) bool { return a.State == store.Requested }); len(waiting) > 0 {
			return nil, waiting[0].checkHasKey()
		}
		return nil, refuse(CannotIssue, "this PKI has no active Sub-CA").
			fix("make one with dlmsca ca add, or name one of %s with --ca", names(r.all))
	case 1:
		return subs[0], nil
	}
	return nil, refuse(Ambiguous, "this PKI has several active Sub-CAs").fix("name one of %s with --ca", names(subs))
}

func (r *roster) activeRoots() []*authority {
	return r.where(func(a *authority) bool { return a.State == store.Active && a.isRoot() })
}

func names(list []*authority) string {
	quoted := make([]string, len(list))
	for i, a := range list {
		quoted[i] = fmt.Sprintf("%q", a.Name)
	}
	return strings.Join(quoted, ", ")
}

// checkHasKey refuses a CA that cannot sign anything here.
func (a *authority) checkHasKey() error {
	switch a.State {
	case store.Requested:
		if a.isBeingAdopted() {
			return refuse(CannotIssue, "the adoption of CA %q was cut off, so revocations may be missing", a.Name).fix("repeat dlmsca ca adopt %s", a.Name)
		}
		return refuse(CannotIssue, "CA %q is still waiting for its certificate", a.Name).fix("dlmsca ca import %s", a.Name)
	case store.External:
		return refuse(CannotIssue, "the key of CA %q is not in this PKI", a.Name).fix("run this where that key is kept")
	}
	return nil
}

func (a *authority) checkCanIssue() error {
	if err := a.checkHasKey(); err != nil {
		return err
	}
	if a.State == store.Retired {
		return refuse(CannotIssue, "CA %q has been rolled over, and signs only CRLs", a.Name).fix("use --ca %s, or leave --ca out", a.current().Name)
	}
	return a.checkNotRevoked()
}

// firstRevoked returns a, or the nearest CA above it, that is revoked or on hold.
func (a *authority) firstRevoked() *authority {
	for a != nil && a.barred == nil {
		a = a.parent
	}
	return a
}

func (a *authority) checkNotRevoked() error {
	if above := a.firstRevoked(); above != nil {
		return refuse(CannotIssue, "CA %q is %s, so nothing that %q issues would validate", above.Name, describeListing(above.barred), a.Name).
			fix("issue from another CA: dlmsca ca add --help")
	}
	return nil
}

// checkRoomBelow refuses a further CA that a path length constraint on the way
// to the root would make useless (RFC 5280 4.2.1.9).
func (a *authority) checkRoomBelow() error {
	for above, between := a, 1; above != nil && above.cert != nil; above, between = above.parent, between+1 {
		if limit, _ := above.cert.Extensions().BasicConstraints(); limit.HasPathLen && limit.PathLen < between {
			return refuse(CannotIssue, "CA %q has the path length %d, which leaves no room for a CA under %q", above.Name, limit.PathLen, a.Name).
				fix("name a CA further up with --ca")
		}
	}
	return nil
}

// current follows rollovers to the CA that issues in a's place.
func (a *authority) current() *authority {
	for a.successor != nil {
		a = a.successor
	}
	return a
}

// answersFor reports whether a certificate from the named CA is as good as one
// from a: that CA is a, or a predecessor that has not been revoked.
func (a *authority) answersFor(name string) bool {
	for ; a != nil; a = a.predecessor {
		if a.Name == name {
			return a.checkNotRevoked() == nil
		}
	}
	return false
}

// canIssue returns a refusal unless the CA is active, and neither it nor a CA
// above it is revoked or expired.
func (a *authority) canIssue(now time.Time) error {
	if err := a.checkCanIssue(); err != nil {
		return err
	}
	return a.checkNotExpired(now)
}

// canSignCRL reports whether a new CRL of the CA is of use. That holds for a
// revoked CA too: a relying party that trusts it directly still needs its CRL.
func (a *authority) canSignCRL(now time.Time) bool {
	return a.checkHasKey() == nil && !now.After(a.cert.NotAfter())
}
