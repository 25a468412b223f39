package ca

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"math/big"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/store"
)

func (p *PKI) writeCRL(name string, list *crl.List) error {
	path := p.crlPath(name)
	if err := durable.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return durable.Replace(path, list.Raw(), 0o644)
}

// publishedAhead returns crls/NAME.crl if the store has not got that far. Then
// the store was put back from a copy, and its next CRL would repeat a number
// and undo revocations.
func (p *PKI) publishedAhead(a *authority) (*crl.List, error) {
	data, err := input.ReadFile(p.crlPath(a.Name), nil, input.CRL.FileLimit())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	// A spoilt copy proves nothing, and the next CRL replaces it.
	if lists, _ := crl.Decode(data); lists != nil && isAhead(a, lists[0]) {
		return lists[0], nil
	}
	return nil, nil
}

// isAhead reports whether a has signed a whole list after the last on record.
// The time counts too, since a restore lets the record's number jump.
func isAhead(a *authority, list *crl.List) bool {
	number, _ := list.Number()
	base, _ := list.BaseNumber()
	return number != nil && (a.CRL.Number == nil || number.Cmp(a.CRL.Number) > 0 || list.ThisUpdate().After(a.CRL.ThisUpdate)) &&
		base == nil && !list.Has(crl.IndirectEntries) && list.CheckSignature(a.key) == nil
}

// A takeBack is what was learnt from one CA's published lists.
type takeBack struct {
	tx    *store.Tx
	actor string
	*authority

	taken, unknown int // revocations that were new, and those of them without a certificate
	released       []string
}

// from takes in the revocations of a list that the CA has signed. Holds count
// only from a list that is ahead, and none is released: a person does that.
func (t *takeBack) from(list *crl.List) error {
	if list.Has(crl.IndirectEntries) {
		return nil // its serials may be another CA's
	}
	ahead := isAhead(t.authority, list)
	for page := range entryPages(list) {
		page = slices.DeleteFunc(page, func(e crl.Entry) bool {
			return e.Reason == cert.RemoveFromCRL || e.Reason == cert.CertificateHold && !ahead
		})
		if err := t.entries(page); err != nil {
			return err
		}
	}
	if !ahead {
		return nil
	}
	t.released = nil
	err := t.tx.Revocations(t.Name, func(serial cert.Serial, r store.Revocation) error {
		if r.Reason == cert.CertificateHold && !r.Time.After(list.ThisUpdate()) {
			if _, listed := list.Find(serial); !listed {
				t.released = append(t.released, serial.String())
			}
		}
		return nil
	})
	number, _ := list.Number()
	t.CRL = store.CRL{Number: highest(number, t.CRL.Number), ThisUpdate: list.ThisUpdate(), NextUpdate: list.NextUpdate()}
	// Not RecordCRL: the store may hold revocations that this list lacks.
	return cmp.Or(err, t.tx.PutCA(t.actor, t.CA), t.tx.PutValue(store.Unlogged, crlSpace, t.Name, list.Raw()))
}

func (t *takeBack) warnings() (list []string) {
	if t.unknown > 0 {
		list = append(list, fmt.Sprintf("revocations of CA %q that are known by their serial alone, "+
			"so that a request for the same key would not be refused: %d", t.Name, t.unknown))
	}
	if t.released != nil {
		list = append(list, fmt.Sprintf("on hold, though not on the newest CRL of CA %q; "+
			"if they were released, do it again with dlmsca release: %s", t.Name, some(t.released)))
	}
	return list
}

// highest returns the highest of some numbers that may be nil, or zero.
func highest(numbers ...*big.Int) *big.Int {
	high := new(big.Int)
	for _, n := range numbers {
		if n != nil && n.Cmp(high) > 0 {
			high = n
		}
	}
	return high
}

// entryPages yields a list's entries, a page at a time.
func entryPages(list *crl.List) iter.Seq[[]crl.Entry] {
	return func(yield func([]crl.Entry) bool) {
		var page []crl.Entry
		for e := range list.Entries() {
			if page = append(page, e); len(page) == store.MaxPage {
				if !yield(page) {
					return
				}
				page = nil
			}
		}
		yield(page)
	}
}

func (t *takeBack) entries(page []crl.Entry) error {
	known, err := t.tx.BySerials(project(page, func(e crl.Entry) cert.Serial { return e.Serial })...)
	if err != nil {
		return err
	}
	var changes []store.Change
	var additions []store.Addition
	seen := map[cert.Serial]bool{}
	for _, e := range page {
		state, revocation := store.Revoked, store.Revocation{Time: e.Time, Reason: e.Reason, InvalidSince: e.InvalidSince}
		if e.Reason == cert.CertificateHold {
			state = store.OnHold
		}
		switch r := issuedBy(known[e.Serial], t.Name); {
		case seen[e.Serial], r == nil && t.State == store.External: // another's CA has issued much that is not ours
		case r == nil:
			additions = append(additions, store.Addition{Actor: t.actor, Certificate: &store.Certificate{
				CA: t.Name, Serial: e.Serial, Subject: "(known only from a CRL)", NotAfter: cert.Indefinite(),
				State: state, Revocation: revocation, Adopted: true,
			}})
		case r.State != state && r.State != store.Revoked:
			changes = append(changes, store.Change{Actor: t.actor, ID: r.ID, State: state, Revocation: revocation})
		}
		seen[e.Serial] = true
	}
	t.taken, t.unknown = t.taken+len(changes)+len(additions), t.unknown+len(additions)
	return cmp.Or(t.tx.ChangeStates(changes...), t.tx.AddCertificates(additions...))
}

// some joins the first few of a list that may be long.
func some(list []string) string {
	const few = 10
	if len(list) > few {
		list = append(slices.Clip(list[:few]), fmt.Sprintf("and %d more", len(list)-few))
	}
	return strings.Join(list, ", ")
}
