package store

import (
	"crypto/sha256"
	"crypto/subtle"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A revocationSum is the count and digest of a CA's rows in storedriver.Revocations. These repeat
// what the certificates' records say, so that a CRL need not read those.
type revocationSum struct {
	count    uint64
	digest   digest // the XOR of the rows' SHA-256
	outdated bool
}

func (s *revocationSum) row(ca string) storedriver.Row {
	return storedriver.Fields{}.Text(ca).Int(s.count).Bytes(s.digest[:]).Bool(s.outdated).Seal()
}

func readSum(row storedriver.Row) (s revocationSum) {
	r := row.Fields().Reader()
	r.Bytes()
	s.count = r.Int()
	copy(s.digest[:], r.Bytes())
	s.outdated = r.Bool()
	return s
}

// update adds a row to the sum (+1) or takes it out (-1).
func (s *revocationSum) update(row storedriver.Row, sign int) {
	h := sha256.Sum256(row.Fields())
	subtle.XORBytes(s.digest[:], s.digest[:], h[:])
	s.count += uint64(sign)
}

func (s *revocationSum) equal(o revocationSum) bool {
	return s.count == o.count && s.digest == o.digest
}

func (c *Certificate) revocationRow() storedriver.Row {
	f := make(storedriver.Fields, 0, 64).Text(c.CA).Int(c.ID).Bytes(c.Serial.Bytes())
	return c.Revocation.append(f).Seal()
}

func readRevocationRow(row storedriver.Row) (id uint64, _ cert.Serial, _ Revocation) {
	r := row.Fields().Reader()
	r.Bytes() // the CA
	id = r.Int()
	serial := cert.SerialFromBytes(r.Bytes())
	return id, serial, readRevocation(r)
}

// crlChanges gathers, in order, the rows that one call adds and removes.
type crlChanges []crlChange

type crlChange struct {
	row  storedriver.Row
	sign int
}

func (l *crlChanges) add(c *Certificate)    { l.record(c, +1) }
func (l *crlChanges) remove(c *Certificate) { l.record(c, -1) }

func (l *crlChanges) record(c *Certificate, sign int) {
	if c.State.Listed() {
		*l = append(*l, crlChange{c.revocationRow(), sign})
	}
}

func (tx *Tx) writeRevocations(changes *crlChanges) error {
	last := map[string]crlChange{}
	touched := map[string]*caRecord{}
	for _, change := range *changes {
		name := string(change.row.Field(0))
		rec, err := tx.ca(name)
		if err != nil {
			return tx.fail(err)
		}
		rec.sum.update(change.row, change.sign)
		rec.sum.outdated = true
		touched[name] = rec
		last[string(storedriver.Revocations.Key(change.row))] = change
	}
	var added, sums []storedriver.Row
	var removed []storedriver.Key
	for key, change := range last {
		if change.sign > 0 {
			added = append(added, change.row)
		} else {
			removed = append(removed, storedriver.Key(key))
		}
	}
	for name, rec := range touched {
		sums = append(sums, rec.sum.row(name))
	}
	if err := tx.delete(storedriver.Revocations, removed...); err != nil {
		return err
	}
	if err := tx.put(storedriver.Revocations, added...); err != nil {
		return err
	}
	return tx.put(storedriver.RevocationSums, sums...)
}

// Revocations visits every revoked or held certificate of a CA, oldest
// first; [CA.Listed] says how many there are. Visit must not write.
//
// A lost or changed entry is noticed only at the end, from the count and digest
// that the store keeps. Use the entries only if Revocations returns nil.
func (tx *Tx) Revocations(ca string, visit func(cert.Serial, Revocation) error) error {
	rec, err := tx.ca(ca)
	if err != nil {
		return err
	}
	var sum revocationSum
	err = tx.scan(storedriver.Revocations, storedriver.Range{Prefix: storedriver.Key{}.Text(ca)}, func(row storedriver.Row) error {
		sum.update(row, +1)
		_, serial, revocation := readRevocationRow(row)
		return visit(serial, revocation)
	})
	switch {
	case err != nil:
		return err
	case sum.count != rec.sum.count:
		return tx.damaged("CA %q has %d revocation records where there should be %d", ca, sum.count, rec.sum.count)
	case !sum.equal(rec.sum):
		return tx.damaged("the revocation records of CA %q do not match their digest", ca)
	}
	return tx.err
}
