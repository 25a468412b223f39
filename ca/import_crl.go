package ca

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// importCRL records a list that was signed elsewhere, and returns its CA's name.
func (f *reform) importCRL(list *crl.List) (string, error) {
	a, err := f.signerOfCRL(list)
	if err != nil {
		return "", err
	}
	last, err := recordedCRL(f.tx, a.Name)
	if err != nil {
		return "", err
	}
	if last != nil && bytes.Equal(last.RawTBS(), list.RawTBS()) {
		f.notef("that CRL of CA %q is on record already", a.Name)
		return a.Name, nil
	}
	if err := cmp.Or(checkWhole(list), checkNewer(a, list, last, f.p.now())); err != nil {
		return "", err
	}
	t := crlMerge{tx: f.tx, actor: f.actor, CA: a.CA}
	for page := range entryPages(list) {
		if err := t.entries(page); err != nil {
			return "", err
		}
	}
	lacks, err := f.releaseUnlisted(a, list)
	if err != nil {
		return "", err
	}
	if err := f.recordImported(a, list, lacks); err != nil {
		return "", err
	}
	f.notef("imported a CRL of CA %q as %s: %d revoked or on hold", a.Name, f.p.folder.crlPath(a.Name), list.Len())
	if next := list.NextUpdate(); !next.IsZero() && next.Before(f.p.now()) {
		f.warnf("that CRL of CA %q is stale since %s: get its next one", a.Name, next.Format(time.DateOnly))
	}
	for _, stopped := range f.where(func(a *authority) bool { return a.State == store.Active }) {
		if err := stopped.checkNotRevoked(); err != nil {
			f.warnf("%v", errors.Unwrap(err))
		}
	}
	return a.Name, nil
}

func (r *roster) signerOfCRL(list *crl.List) (*authority, error) {
	err := refuse(NotFound, "the CRL is from %q, which is no CA of this PKI", list.Issuer()).fix("import that CA's certificate first, or with it")
	for _, a := range r.where(func(a *authority) bool { return a.key != nil && chain.SameName(a.subject(), list.Issuer()) }) {
		cause := list.CheckSignature(a.key)
		if cause == nil {
			return a, nil
		}
		err = refuse(BadChain, "the CRL names CA %q, but: %w", a.Name, cause).fix("it was damaged, or is from another CA of that name")
	}
	return nil, err
}

// recordedCRL returns a CA's newest CRL, or nil.
func recordedCRL(tx *store.Tx, name string) (*crl.List, error) {
	der, err := recordedDER(tx, name)
	if der == nil {
		return nil, err
	}
	return crl.Parse(der)
}

// recordedDER is recordedCRL without the parsing.
func recordedDER(tx *store.Tx, name string) ([]byte, error) {
	der, err := tx.Value(crlSpace, name)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return der, err
}

// checkWhole refuses a list whose silence about a CA would prove nothing.
func checkWhole(list *crl.List) error {
	_, errNumber := list.Number()
	base, errBase := list.BaseNumber()
	scope, errScope := list.Scope()
	switch err := cmp.Or(errNumber, errBase, errScope); {
	case err != nil:
		return refusal(BadChain, err)
	case base != nil || scope.Indirect || list.Has(crl.IndirectEntries) || scope.OnlyEndEntities || scope.OnlyAttributeCerts || scope.HasReasons:
		return refuse(BadChain, "the CRL is a delta or indirect one, or leaves out CAs or some reasons").fix("ask its CA for the complete list")
	case list.Has(crl.BadEntryExtension) || list.Has(crl.CriticalEntryExtension):
		return refuse(BadChain, "the CRL has an entry with a malformed or unknown critical extension")
	}
	for e := range list.Entries() {
		if e.Reason == cert.RemoveFromCRL || !e.Reason.Valid() {
			return refuse(BadChain, "the CRL gives %v the reason %v, which a complete list cannot have", e.Serial, e.Reason)
		}
	}
	return nil
}

func checkNewer(a *authority, list, last *crl.List, now time.Time) error {
	if list.ThisUpdate().After(now.Add(time.Hour)) {
		return refuse(BadChain, "the CRL is dated %s, which is yet to come", list.ThisUpdate().Format(time.RFC3339)).fix("check both machines' clocks")
	}
	if last == nil {
		return nil
	}
	number, _ := list.Number()
	lastNumber, _ := last.Number()
	outdated := list.ThisUpdate().Before(last.ThisUpdate())
	if number != nil && lastNumber != nil { // numbers only grow (RFC 5280 5.2.3), but a clock may have been wrong
		outdated = number.Cmp(lastNumber) <= 0
	}
	if outdated {
		return refuse(BadChain, "the CRL (number %v, %s) is not newer than the last of CA %q (number %v, %s)", number, list.ThisUpdate().Format(time.RFC3339),
			a.Name, lastNumber, last.ThisUpdate().Format(time.RFC3339)).fix("an old list would take revocations back: get the newest")
	}
	return nil
}

// releaseUnlisted ends the holds that a has ended, and returns the serials that
// stay revoked here though the list lacks them.
func (f *reform) releaseUnlisted(a *authority, list *crl.List) (lacks []string, err error) {
	var released []cert.Serial
	err = f.tx.Revocations(a.Name, func(serial cert.Serial, r store.Revocation) error {
		switch _, listed := list.Find(serial); {
		case listed:
		case r.Reason == cert.CertificateHold && a.State == store.External:
			released = append(released, serial)
		default:
			lacks = append(lacks, serial.String())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	found, err := f.tx.BySerials(released...)
	if err != nil {
		return nil, err
	}
	return lacks, f.tx.ChangeStates(project(released, func(serial cert.Serial) store.Change {
		return store.Change{Actor: f.actor, ID: issuedBy(found[serial], a.Name).ID, State: store.Valid}
	})...)
}

func (f *reform) recordImported(a *authority, list *crl.List, lacks []string) error {
	number, _ := list.Number()
	if lacks == nil && number != nil && (a.CRL.Number == nil || number.Cmp(a.CRL.Number) > 0) {
		return cmp.Or(recordCRL(f.tx, f.actor, a.Name, list), f.reread())
	}
	if lacks != nil {
		f.warnf("the CRL of CA %q lacks what is revoked or on hold here; do the same where its key is: %s", a.Name, some(lacks))
	}
	// The CA stays outdated, and its number never falls.
	if a.CRL.ThisUpdate, a.CRL.NextUpdate = list.ThisUpdate(), list.NextUpdate(); number != nil {
		a.CRL.Number = highest(number, a.CRL.Number)
	}
	return cmp.Or(f.tx.PutValue(store.Unlogged, crlSpace, a.Name, list.Raw()), f.put(a.CA))
}

// checkNotListed is for a certificate that arrives after its issuer's CRL.
func (f *reform) checkNotListed(issuer *authority, c *cert.Certificate) error {
	list, err := recordedCRL(f.tx, issuer.Name)
	if list != nil && issuer.State == store.External {
		if e, listed := list.Find(c.Serial()); listed {
			return refuse(IsRevoked, "certificate %v is on the CRL of CA %q (%v)", c.Serial(), issuer.Name, e.Reason)
		}
	}
	return err
}

// publishRecorded writes crls/NAME.crl from the store, under its lock.
func (p *PKI) publishRecorded(ctx context.Context, names []string) error {
	if names == nil {
		return nil
	}
	err := p.store.Update(context.WithoutCancel(ctx), func(tx *store.Tx) error {
		for _, name := range names {
			list, err := recordedCRL(tx, name)
			if err == nil {
				err = p.folder.writeCRL(name, list)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return hint.With(err, "the CRL is on record: the same import again writes its file")
}
