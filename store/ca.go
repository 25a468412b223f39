package store

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A CAState is the state of a CA.
type CAState string

// The states of a CA.
const (
	Requested CAState = "requested" // it has a key, and waits for its certificate
	Active    CAState = "active"
	Retired   CAState = "retired"  // it signs CRLs only
	External  CAState = "external" // this PKI does not have its key
)

// A CA is the record of one certification authority.
type CA struct {
	Name                           string
	Parent, Predecessor, Successor string // names of CAs, or ""
	State                          CAState

	Certificate []byte   // DER; nil while Requested
	Earlier     [][]byte // earlier certificates of the same key
	Links       [][]byte // link certificates of a root's rollover
	KeyRef      string   // a file or a PKCS#11 URI, never a secret; "" if External

	CRL CRL // the last one

	// These two are kept by the store, and ignored by PutCA.
	Listed      int  // how many of its certificates are revoked or on hold
	CRLOutdated bool // whether those have changed since RecordCRL
}

// A CRL holds the number and the dates of a CA's CRL.
type CRL struct {
	Number                 *big.Int // nil before the first
	ThisUpdate, NextUpdate time.Time
}

// A caRecord is a CA's row and the sum of its revocations.
type caRecord struct {
	row storedriver.Row
	sum revocationSum
}

func appendList(f storedriver.Fields, list [][]byte) storedriver.Fields {
	var inner storedriver.Fields
	for _, item := range list {
		inner = inner.Bytes(item)
	}
	return f.Bytes(inner)
}

func readList(field storedriver.Fields) (list [][]byte) {
	for r := field.Reader(); r.More(); {
		list = append(list, bytes.Clone(r.Bytes()))
	}
	return list
}

func (ca *CA) row(logSeq uint64) storedriver.Row {
	var number []byte
	if n := ca.CRL.Number; n != nil {
		number = n.FillBytes(make([]byte, max(1, (n.BitLen()+7)/8)))
	}
	f := storedriver.Fields{}.Text(ca.Name).Int(logSeq).Text(string(ca.State)).Text(ca.Parent).
		Text(ca.Predecessor).Text(ca.Successor).Text(ca.KeyRef).Bytes(ca.Certificate)
	return appendList(appendList(f, ca.Earlier), ca.Links).Bytes(number).Time(ca.CRL.ThisUpdate).Time(ca.CRL.NextUpdate).Seal()
}

func (rec *caRecord) read() (ca *CA, logSeq uint64) {
	r := rec.row.Fields().Reader()
	ca = &CA{Name: r.Text(), Listed: int(rec.sum.count), CRLOutdated: rec.sum.outdated}
	logSeq = r.Int()
	ca.State = CAState(r.Text())
	ca.Parent = r.Text()
	ca.Predecessor = r.Text()
	ca.Successor = r.Text()
	ca.KeyRef = r.Text()
	ca.Certificate = bytes.Clone(r.Bytes())
	ca.Earlier = readList(r.Bytes())
	ca.Links = readList(r.Bytes())
	if number := r.Bytes(); number != nil {
		ca.CRL.Number = new(big.Int).SetBytes(number)
	}
	ca.CRL.ThisUpdate = r.Time()
	ca.CRL.NextUpdate = r.Time()
	return ca, logSeq
}

// readCAs reads all CAs, so that a lost one is never taken for an unknown one.
func (tx *Tx) readCAs() error {
	if tx.cas != nil || tx.err != nil {
		return tx.err
	}
	cas := map[string]*caRecord{}
	sums := 0
	err := tx.scan(storedriver.CAs, storedriver.Range{}, func(row storedriver.Row) error {
		cas[string(row.Field(0))] = &caRecord{row: bytes.Clone(row)}
		return nil
	})
	if err != nil {
		return err
	}
	err = tx.scan(storedriver.RevocationSums, storedriver.Range{}, func(row storedriver.Row) error {
		if rec := cas[string(row.Field(0))]; rec != nil {
			rec.sum = readSum(row)
			sums++
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case uint64(len(cas)) != tx.head.cas:
		return tx.damaged("it holds %d CAs where there should be %d", len(cas), tx.head.cas)
	case sums != len(cas):
		return tx.damaged("a CA's sum of revocations is missing")
	}
	tx.cas = cas
	return nil
}

func (tx *Tx) ca(name string) (*caRecord, error) {
	if err := tx.readCAs(); err != nil {
		return nil, err
	}
	if rec := tx.cas[name]; rec != nil {
		return rec, nil
	}
	return nil, fmt.Errorf("CA %q: %w", name, ErrNotFound)
}

// CA returns a CA by name, or [ErrNotFound].
func (tx *Tx) CA(name string) (*CA, error) {
	rec, err := tx.ca(name)
	if err != nil {
		return nil, err
	}
	ca, _ := rec.read()
	return ca, nil
}

// CAs returns all CAs, sorted by name.
func (tx *Tx) CAs() ([]*CA, error) {
	if err := tx.readCAs(); err != nil {
		return nil, err
	}
	var list []*CA
	for _, name := range slices.Sorted(maps.Keys(tx.cas)) {
		ca, _ := tx.cas[name].read()
		list = append(list, ca)
	}
	return list, nil
}

func (ca *CA) validate() error {
	if !slices.Contains([]CAState{Requested, Active, Retired, External}, ca.State) {
		return fmt.Errorf("%q is not a CA's status", string(ca.State))
	}
	if n := ca.CRL.Number; n != nil && (n.Sign() < 0 || n.BitLen() > 8*maxSerial) {
		return fmt.Errorf("a CRL number must not be negative or longer than %d bytes", maxSerial)
	}
	return cmp.Or(checkNames("a CA's name", ca.Name), checkTexts(ca.Parent, ca.Predecessor, ca.Successor, ca.KeyRef),
		checkTimes(ca.CRL.ThisUpdate, ca.CRL.NextUpdate))
}

// PutCA adds a CA or replaces its record. A CA is never removed, and its CRL
// number is never lowered.
func (tx *Tx) PutCA(actor string, ca *CA) error {
	return tx.putCA(Entry{Actor: actor, Action: ActionCA, Detail: string(ca.State)}, ca)
}

func (tx *Tx) putCA(e Entry, ca *CA) error {
	if err := cmp.Or(checkNames("an actor", e.Actor), ca.validate()); err != nil {
		return err
	}
	if err := tx.readCAs(); err != nil {
		return err
	}
	rec := tx.cas[ca.Name]
	if rec == nil {
		rec = &caRecord{}
		tx.cas[ca.Name] = rec
		tx.head.cas++
	} else {
		var old *CA
		old, e.previous = rec.read()
		if last := old.CRL.Number; last != nil && (ca.CRL.Number == nil || ca.CRL.Number.Cmp(last) < 0) {
			return conflict("CA %q has used CRL number %v, and its numbers only grow", ca.Name, last)
		}
	}
	rec.row = ca.row(tx.nextSeq())
	e.CA = ca.Name
	rec.sum.outdated = rec.sum.outdated && e.Action != ActionCRL
	if err := tx.put(storedriver.CAs, rec.row); err != nil {
		return err
	}
	if err := tx.put(storedriver.RevocationSums, rec.sum.row(ca.Name)); err != nil {
		return err
	}
	return tx.append(storedriver.Log, tx.chainEntry(&e, rec.row))
}

// RecordCRL notes that a CA has signed a CRL, whose number must be above its
// last. It clears CRLOutdated, so it belongs in the same Update as the call
// of [Tx.Revocations] from which the CRL was made.
func (tx *Tx) RecordCRL(actor, name string, crl CRL) error {
	ca, err := tx.CA(name)
	if err != nil {
		return err
	}
	if crl.Number == nil {
		return fmt.Errorf("the CRL of CA %q has no number", name)
	}
	if last := ca.CRL.Number; last != nil && crl.Number.Cmp(last) <= 0 {
		return conflict("CA %q has used CRL number %v, and its numbers only grow", name, last)
	}
	ca.CRL = crl
	return tx.putCA(Entry{Actor: actor, Action: ActionCRL, Detail: fmt.Sprint("number ", crl.Number)}, ca)
}
