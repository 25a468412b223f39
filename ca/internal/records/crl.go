package records

import (
	"bytes"
	"cmp"
	"errors"
	"iter"
	"math/big"

	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/store"
)

// CRLSpace holds each CA's newest CRL, for every process to publish.
const CRLSpace = "crls"

// SaveCRL stores a CA's newest CRL, with its number and dates.
func SaveCRL(tx *store.Tx, actor, name string, list *crl.List) error {
	number, err := list.Number()
	if err != nil {
		return err
	}
	if err := tx.RecordCRL(actor, name, store.CRL{Number: number, ThisUpdate: list.ThisUpdate(), NextUpdate: list.NextUpdate()}); err != nil {
		return err
	}
	return tx.PutValue(store.Unlogged, CRLSpace, name, list.Raw())
}

// NewestCRL returns a CA's newest CRL, or nil.
func NewestCRL(tx *store.Tx, name string) (*crl.List, error) {
	der, err := NewestCRLDER(tx, name)
	if der == nil {
		return nil, err
	}
	return crl.Parse(der)
}

// NewestCRLDER is [NewestCRL] without the parsing.
func NewestCRLDER(tx *store.Tx, name string) ([]byte, error) {
	der, err := tx.Value(CRLSpace, name)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return der, err
}

// IsNewestCRL reports whether a CRL that was recorded is still its CA's newest.
func IsNewestCRL(tx *store.Tx, name string, list *crl.List) (bool, error) {
	a, err := tx.CA(name)
	if err != nil {
		return false, err
	}
	if HighestNumber(a.CRL.Number).Cmp(CRLNumberOf(list)) == 0 && a.CRL.ThisUpdate.Equal(list.ThisUpdate()) {
		return true, nil
	}
	// A recovery raises the CA's number without a new CRL.
	newest, err := NewestCRLDER(tx, name)
	return bytes.Equal(newest, list.Raw()), err
}

// CheckComplete rejects delta, indirect and partial CRLs: absence from one does
// not mean "not revoked".
func CheckComplete(list *crl.List) error {
	_, errNumber := list.Number()
	base, errBase := list.BaseNumber()
	scope, errScope := list.Scope()
	switch err := cmp.Or(errNumber, errBase, errScope); {
	case err != nil:
		return refusal.Wrap(refusal.BadChain, err)
	case base != nil || scope.Indirect || list.Has(crl.IndirectEntries) || scope.OnlyEndEntities || scope.OnlyAttributeCerts || scope.HasReasons:
		return refusal.WithFix(refusal.New(refusal.BadChain, "the CRL is a delta or indirect one, or leaves out CAs or some reasons"), "ask its CA for the complete CRL")
	case list.Has(crl.BadEntryExtension) || list.Has(crl.CriticalEntryExtension):
		return refusal.New(refusal.BadChain, "the CRL has an entry with a malformed or unknown critical extension")
	}
	for e := range list.Entries() {
		if e.Reason == cert.RemoveFromCRL || !e.Reason.Valid() {
			return refusal.New(refusal.BadChain, "the CRL gives %v the reason %v, which a complete CRL cannot have", e.Serial, e.Reason)
		}
	}
	return nil
}

// CRLNumberOf returns a CRL's number, or zero if it has none.
func CRLNumberOf(list *crl.List) *big.Int {
	number, _ := list.Number()
	return HighestNumber(number)
}

// HighestNumber returns the highest of some numbers that may be nil, or zero.
func HighestNumber(numbers ...*big.Int) *big.Int {
	high := new(big.Int)
	for _, n := range numbers {
		if n != nil && n.Cmp(high) > 0 {
			high = n
		}
	}
	return high
}

// EntryPages yields a CRL's entries, a page at a time.
func EntryPages(list *crl.List) iter.Seq[[]crl.Entry] {
	return func(yield func([]crl.Entry) bool) {
		var page []crl.Entry
		for e := range list.Entries() {
			page = append(page, e)
			if len(page) < store.MaxPage {
				continue
			}
			if !yield(page) {
				return
			}
			page = nil
		}
		yield(page)
	}
}
