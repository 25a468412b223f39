package storetest

import (
	"maps"
	"math/big"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
)

// revocationSets changes the store between the pages of a set.
func revocationSets(f *fixture) {
	hold := func(id uint64) store.Change {
		return store.Change{Actor: "operator", ID: id, State: store.OnHold, Revocation: store.Revocation{Time: Noon, Reason: cert.CertificateHold}}
	}
	list := Records(0, store.MaxPage+10)
	for _, c := range list {
		c.DER = nil
	}
	for _, c := range list[2:] {
		c.State = store.OnHold
		c.Revocation = hold(0).Revocation
	}
	f.add(list...)

	set := store.NewRevocationSet("sub")
	f.view(func(tx *store.Tx) { f.equal(false)(tx.ReadRevocations(set)) })
	added := Record(len(list))
	added.State = store.Revoked
	added.Revocation = store.Revocation{Time: Noon, InvalidSince: Noon}
	f.add(added)
	release := store.Change{Actor: "operator", ID: 4, State: store.Valid}
	f.update(func(tx *store.Tx) error {
		return tx.ChangeStates(Revoke(1), Revoke(3), release, Revoke(uint64(len(list))))
	})

	catchUp := func() {
		for complete := false; !complete; {
			f.view(func(tx *store.Tx) {
				var err error
				complete, err = tx.ReadRevocations(set)
				Must(f, err)
			})
		}
		f.view(func(tx *store.Tx) { f.equal(maps.Collect(set.All()))(Listed(tx, "sub")) })
	}
	record := func(number int64, wantOutdated bool) {
		f.update(func(tx *store.Tx) error { return tx.RecordCRLOf("timer", set, store.CRL{Number: big.NewInt(number)}) })
		f.view(func(tx *store.Tx) {
			ca, err := tx.CA("sub")
			f.equal(wantOutdated)(ca.CRLOutdated, err)
		})
	}
	catchUp()
	record(1, false)
	f.update(func(tx *store.Tx) error { return tx.ChangeStates(hold(4), Revoke(2)) })
	record(2, true)
	catchUp()
	record(3, false)
}
