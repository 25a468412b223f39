package storetest

import (
	"errors"
	"math/big"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/store"
)

// A tamper changes the last row of a table behind the store's back. A changed
// row gets a correct checksum, so only the links between rows can show it.
type tamper struct {
	table  *storedriver.Table
	column string // "" deletes the row
	value  string
	says   string
	noCRL  bool // the revocations of "sub" must not be readable
}

var tampers = []tamper{
	{table: storedriver.Certificates, says: "certificate record 3 is missing"},
	{table: storedriver.Certificates, column: "der", value: "other", says: "does not match the log"},
	{table: storedriver.Certificates, column: "state", value: "pending", says: "does not match the log"},
	{table: storedriver.Certificates, column: "log_seq", value: "\x09", says: "does not match the log"},
	{table: storedriver.Revocations, says: "0 revocation records where there should be 1", noCRL: true},
	{table: storedriver.Revocations, column: "serial", value: "\x01", says: "do not match their digest", noCRL: true},
	{table: storedriver.RevocationSums, says: "sum of revocations is missing", noCRL: true},
	{table: storedriver.RevocationSums, column: "count", says: "disagree with its certificates", noCRL: true},
	{table: storedriver.CAs, says: "1 CAs where there should be 2", noCRL: true},
	{table: storedriver.CAs, column: "key_ref", value: "other", says: `CA "sub" does not match the log`},
	{table: storedriver.SearchStates, says: "search index disagrees"},
	{table: storedriver.SearchStates, column: "revoked", says: "search index disagrees"},
	{table: storedriver.Counts, says: "counts disagree"},
	{table: storedriver.Counts, column: "count", value: "\x09", says: "counts disagree"},
	{table: storedriver.Values, says: `settings "colour" is missing`},
	{table: storedriver.Values, column: "value", value: "other", says: `settings "colour" does not match the log`},
	{table: storedriver.Values, column: "log_seq", says: `settings "colour" does not match the log`},
	{table: storedriver.Log, says: "log entry 10 is missing"},
	{table: storedriver.Log, column: "actor", value: "other", says: "chain is broken at entry 10"},
	{table: storedriver.Head, column: "log_length", value: "\x09", says: "10 entries where there should be 9"},
	{table: storedriver.Head, says: "head record is missing", noCRL: true},
}

func (m tamper) apply(tx storedriver.Tx) error {
	var key storedriver.Key
	var changed storedriver.Fields
	err := tx.Scan(m.table, storedriver.Range{Reverse: true, Limit: 1}, func(row storedriver.Row) error {
		key = append(key, m.table.Key(row)...)
		for i, c := range m.table.Columns[:m.table.Required()] {
			if c.Name == m.column {
				changed = changed.Text(m.value)
			} else {
				changed = changed.Bytes(row.Field(i))
			}
		}
		return nil
	})
	if m.column == "" {
		return errors.Join(err, tx.Delete(m.table, key))
	}
	return errors.Join(err, tx.Put(m.table, changed.Seal()))
}

// checkingSince damages the newest record. A check reads it only if it is new since the hash.
func checkingSince(f *fixture) {
	f.add(Records(0, 3)...)
	f.update(func(tx *store.Tx) error { return tx.PutValue("a", "settings", "old", nil) })
	noted := Sound(f, f.store)
	f.update(func(tx *store.Tx) error {
		return errors.Join(tx.ChangeStates(Revoke(2)), Add(tx, Records(3, 2)...), tx.ChangeStates(Revoke(4)),
			tx.DeleteValue("a", "settings", "old"), tx.RecordCRL("a", "sub", store.CRL{Number: big.NewInt(1)}))
	})
	check := func(hash [32]byte) error {
		summary, earlier, damage, err := f.store.CheckSince(f.Context(), hash)
		Must(f, err)
		if damage == nil && (summary.Certificates != 5 || hash == noted.LogHash && earlier != 3) {
			f.Errorf("%d of %d certificates are earlier, want 3 of 5", earlier, summary.Certificates)
		}
		return errors.Join(damage...)
	}
	latest := Sound(f, f.store).LogHash
	Must(f, check(noted.LogHash))
	Want(f, check([32]byte{1}), store.ErrDamaged, "no entry with the hash")

	f.tamper(tamper{table: storedriver.Certificates, column: "der", value: "other"})
	Want(f, check(noted.LogHash), store.ErrDamaged, "does not match the log")
	Must(f, check(latest))
}

func (f *fixture) tamper(m tamper) {
	location := f.location
	if f.Unguarded != nil {
		location = f.Unguarded(location)
	}
	d, err := storedriver.DriverOf(location)
	Must(f, err)
	b, err := d.Open(f.Context(), location, time.Minute)
	Must(f, err)
	Must(f, errors.Join(b.Transact(f.Context(), true, m.apply), b.Close()))
}

func tampering(f *fixture) {
	for _, m := range tampers {
		f.Run(m.table.Name+" "+m.column, func(t *testing.T) {
			f := f.found(t)
			f.update(func(tx *store.Tx) error { return everything(tx, 1) })
			f.tamper(m)

			_, damage, err := f.store.Check(t.Context())
			Must(t, err)
			Want(t, errors.Join(damage...), store.ErrDamaged, m.says)
			err = f.store.View(t.Context(), func(tx *store.Tx) error {
				_, _ = Listed(tx, "sub") // ignoring the error does not help
				return nil
			})
			if m.noCRL {
				Want(t, err, store.ErrDamaged)
			} else {
				Must(t, err)
			}
		})
	}
}
