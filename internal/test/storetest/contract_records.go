package storetest

import (
	"bytes"
	"errors"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

type certificates = []*store.Certificate

// hostile is text that must stay text.
const hostile = `'); DROP TABLE log; -- "ü" \ %_ {a,b} NULL` + "\n"

func records(f *fixture) {
	full := Record(1)
	full.Role = "02"
	full.Template = hostile
	full.State = store.Revoked
	full.Revocation = store.Revocation{Time: Noon, Reason: cert.AACompromise, InvalidSince: time.Date(1950, 1, 1, 0, 0, 0, 0, time.UTC)}
	bare := func(ca string, serial ...byte) *store.Certificate {
		return &store.Certificate{CA: ca, Serial: cert.SerialFromBytes(serial), Subject: hostile, State: store.Valid, Adopted: true}
	}
	zeroTitle := Record(2)
	zeroTitle.Title = systitle.Title{}
	list := f.add(full, zeroTitle, bare("sub", 1), bare("root", 1), bare("sub", 0), bare("sub", 0xFF), bare("sub", bytes.Repeat([]byte{7}, 60)...))
	f.view(func(tx *store.Tx) {
		f.equal(list)(tx.ByID(1, 2, 3, 4, 5, 6, 7))
		f.equal(Noon)(list[0].Recorded, nil)
		one := list[2].Serial
		f.equal(map[cert.Serial]certificates{one: list[2:4]})(tx.BySerials(one, cert.SerialFromBytes([]byte{2})))
		f.equal(map[systitle.Title]certificates{{}: {zeroTitle}})(tx.ByTitles(systitle.Title{}))
		f.equal(map[keys.Fingerprint]certificates{})(tx.ByKeys(keys.Fingerprint{}))
		f.equal(map[cert.Serial]store.Revocation{full.Serial: full.Revocation})(Listed(tx, "sub"))
		for _, id := range []uint64{0, 8} {
			_, err := tx.ByID(id)
			Want(f, err, store.ErrNotFound)
		}
	})
	Sound(f, f.store)
}

// lookups adds groups of awkward sizes, among them renewals of earlier keys.
func lookups(f *fixture) {
	byTitle := map[systitle.Title]certificates{}
	byKey := map[keys.Fingerprint]certificates{}
	titles := []systitle.Title{Record(-1).Title}
	fingerprints := []keys.Fingerprint{Record(-1).Key}
	n := 0
	for _, size := range []int{1, 6, 1, 1, 54, 1, 500, 3, 3600, 1} {
		list := Records(n, size)
		for i, c := range list {
			if (n+i)%5 == 4 {
				earlier := Record((n + i) / 50 * 5)
				c.Title = earlier.Title
				c.Key = earlier.Key
			}
			byTitle[c.Title] = append(byTitle[c.Title], c)
			byKey[c.Key] = append(byKey[c.Key], c)
			titles = append(titles, c.Title)
			fingerprints = append(fingerprints, c.Key)
		}
		n += len(f.add(list...))
		f.view(func(tx *store.Tx) {
			f.equal(byTitle)(tx.ByTitles(titles...))
			f.equal(byKey)(tx.ByKeys(fingerprints...))
		})
	}
	Sound(f, f.store)

	// More than a page, and the visitor writes between pages.
	var ids []uint64
	Must(f, f.store.EachCertificate(f.Context(), store.Query{}, func(c *store.Certificate) error {
		ids = append(ids, c.ID)
		if c.ID == 1 {
			f.add(Record(n))
		}
		return nil
	}))
	f.equal([]any{n, true})([]any{len(ids), slices.IsSorted(ids)}, nil)
}

func refusals(f *fixture) {
	f.add(Record(1))
	before := Sound(f, f.store)
	f.update(func(tx *store.Tx) error {
		Want(f, Add(tx, Record(2), Record(1)), store.ErrConflict, "has used serial")
		Want(f, Add(tx, Record(2), Record(2)), store.ErrConflict, "twice")
		testenv.WantError(f, tx.AddCertificates(store.Addition{Certificate: Record(2)}), "an actor")
		for says, spoil := range map[string]func(*store.Certificate){
			`CA "other"`:               func(c *store.Certificate) { c.CA = "other" },
			"a serial must have":       func(c *store.Certificate) { c.Serial = cert.Serial{} },
			"is not a state":           func(c *store.Certificate) { c.State = "" },
			"needs a time":             func(c *store.Certificate) { c.State = store.OnHold },
			"cannot have a revocation": func(c *store.Certificate) { c.Revocation.Time = Noon },
			"without NUL":              func(c *store.Certificate) { c.Subject = "a\x00" },
			"of UTF-8":                 func(c *store.Certificate) { c.Subject = "\xFF" },
			"years 1 to 9999":          func(c *store.Certificate) { c.NotAfter = c.NotAfter.Add(time.Second) },
			"a certificate may have":   func(c *store.Certificate) { c.DER = make([]byte, 2<<20) },
		} {
			c := Record(3)
			spoil(c)
			testenv.WantError(f, Add(tx, Record(2), c), says)
		}
		Want(f, tx.ChangeStates(Revoke(1), Revoke(2)), store.ErrNotFound)
		Want(f, tx.ChangeStates(Revoke(1), store.Change{Actor: "a", ID: 1, State: store.Valid}), store.ErrConflict, "final")
		return nil
	})
	f.equal(before)(Sound(f, f.store), nil)
}

func stateChanges(f *fixture) {
	list := Records(0, 2)
	list[0].State = store.Pending
	f.add(list...)
	held := store.Revocation{Time: Noon, Reason: cert.CertificateHold}
	corrected := Revoke(1)
	corrected.Revocation.InvalidSince = Noon.Add(-time.Hour)
	for i, step := range []struct {
		change   store.Change
		outdated bool
	}{
		{store.Change{Actor: "meter", ID: 1, State: store.Valid}, false},
		{store.Change{Actor: "a", ID: 1, State: store.OnHold, Revocation: held}, true},
		{store.Change{Actor: "b", ID: 1, State: store.Valid}, true},
		{Revoke(1), true},
		{Revoke(1), false},
		{corrected, true},
	} {
		f.update(func(tx *store.Tx) error { return tx.ChangeStates(step.change) })
		f.update(func(tx *store.Tx) error {
			want := map[cert.Serial]store.Revocation{}
			if step.change.State.Listed() {
				want[list[0].Serial] = step.change.Revocation
			}
			f.equal(want)(Listed(tx, "sub"))
			f.equal(map[cert.Serial]store.Revocation{})(Listed(tx, "root"))
			ca, err := tx.CA("sub")
			f.equal([]any{len(want), step.outdated})([]any{ca.Listed, ca.CRLOutdated}, err)
			return tx.RecordCRL("timer", "sub", store.CRL{Number: big.NewInt(int64(i))})
		})
		Sound(f, f.store)
	}
	f.update(func(tx *store.Tx) error {
		Want(f, tx.ChangeStates(store.Change{Actor: "a", ID: 1, State: store.OnHold, Revocation: held}), store.ErrConflict, "final")
		history, err := tx.History(1)
		var told []string
		for _, e := range history {
			told = append(told, strings.TrimSpace(e.Actor+" "+string(e.Action)+" "+e.Detail))
		}
		f.equal([]string{"line issue pending", "meter confirm", "a hold certificateHold", "b release",
			"operator revoke keyCompromise", "operator revoke keyCompromise"})(told, err)
		return nil
	})
}

func queries(f *fixture) {
	list := Records(0, 6)
	for i, c := range list {
		c.Title = systitle.Title{'M', 'M', 'M', 0, 0, 0, 0, byte(i / 2 * 0x18)}
	}
	list[1].Profile = profiles.TLS
	list[2].CA = "root"
	list[3].State = store.Pending
	list[4].NotAfter = Noon
	list[5].HasTitle = false
	f.add(list...)
	prefix := func(s string) systitle.Prefix {
		p, err := systitle.ParsePrefix(s)
		Must(f, err)
		return p
	}
	first := prefix(list[0].Title.String())
	for _, test := range []struct {
		query store.Query
		want  []uint64
	}{
		{store.Query{}, []uint64{1, 2, 3, 4, 5, 6}},
		{store.Query{After: 2, Limit: 2}, []uint64{3, 4}},
		{store.Query{After: 1 << 63}, nil},
		{store.Query{Newest: true, Limit: 2}, []uint64{6, 5}},
		{store.Query{Newest: true, After: 3}, []uint64{2, 1}},
		{store.Query{Newest: true, After: 1}, nil},
		{store.Query{Newest: true, After: 99, Limit: 1}, []uint64{6}},
		{store.Query{CA: "root"}, []uint64{3}},
		{store.Query{CA: hostile}, nil},
		{store.Query{CA: "\x00\xFF"}, nil},
		{store.Query{State: store.Pending}, []uint64{4}},
		{store.Query{Profile: profiles.TLS}, []uint64{2}},
		{store.Query{ExpiresBefore: Noon}, nil},
		{store.Query{ExpiresBefore: Noon.Add(time.Millisecond)}, []uint64{5}},
		{store.Query{Title: prefix("4D4")}, []uint64{1, 2, 3, 4, 5}},
		{store.Query{Title: prefix("4D4D4D000000001"), CA: "sub"}, []uint64{4}},
		{store.Query{Title: first}, []uint64{1, 2}},
		{store.Query{Title: first, After: 1}, []uint64{2}},
		{store.Query{Title: first, Newest: true, Limit: 1}, []uint64{2}},
		{store.Query{Title: first, Newest: true, After: 2}, []uint64{1}},
		{store.Query{Title: first, Profile: profiles.DataSign}, []uint64{1}},
	} {
		var got []uint64
		Must(f, f.store.EachCertificate(f.Context(), test.query, func(c *store.Certificate) error {
			got = append(got, c.ID)
			return nil
		}))
		if !slices.Equal(got, test.want) {
			f.Errorf("%+v gives %v, want %v", test.query, got, test.want)
		}
	}
}

func counts(f *fixture) {
	today := Noon.Truncate(24 * time.Hour)
	yesterday := today.AddDate(0, 0, -1)
	tomorrow := today.AddDate(0, 0, 1)
	list := Records(0, 5)
	list[0].Recorded = today.Add(-time.Second)
	list[1].CA = "root"
	list[2].NotAfter = tomorrow
	list[3].NotAfter = tomorrow.In(time.FixedZone("west", -3600))
	f.add(list...)
	f.update(func(tx *store.Tx) error { return tx.ChangeStates(Revoke(3)) })
	day := func(day time.Time, ca string, n int) store.DayCount {
		return store.DayCount{Day: day, CA: ca, Count: n}
	}
	f.view(func(tx *store.Tx) {
		f.equal(map[string]map[store.State]int{"root": {store.Valid: 1}, "sub": {store.Valid: 3, store.Revoked: 1}})(tx.Counts())
		f.equal([]store.DayCount{day(yesterday, "sub", 1)})(tx.Issued(time.Time{}, yesterday))
		f.equal([]store.DayCount{day(today, "root", 1), day(today, "sub", 3)})(tx.Issued(Noon, Noon))
		f.equal([]store.DayCount{day(tomorrow, "sub", 1)})(tx.Expiring(Noon, Noon.AddDate(100, 0, 0)))
	})
	Sound(f, f.store)
}

func authorities(f *fixture) {
	huge := new(big.Int).Lsh(big.NewInt(1), 159)
	ca := &store.CA{Name: "Sub-2", Parent: "root", Predecessor: "sub", Successor: hostile, State: store.Retired,
		Certificate: []byte{1}, Earlier: [][]byte{{2}, {3, 3}}, Links: [][]byte{{4}}, KeyRef: "pkcs11:id=%01",
		CRL: store.CRL{Number: big.NewInt(255), ThisUpdate: Noon, NextUpdate: Noon.AddDate(1, 0, 0)}}
	f.update(func(tx *store.Tx) error { return tx.PutCA("operator", ca) })
	f.update(func(tx *store.Tx) error {
		all, err := tx.CAs()
		f.equal([]any{ca, "root", "sub"})([]any{all[0], all[1].Name, all[2].Name}, err)
		_, err = tx.CA("sub-2")
		Want(f, err, store.ErrNotFound, `CA "sub-2"`)
		Want(f, tx.RecordCRL("a", ca.Name, ca.CRL), store.ErrConflict, "only grow")
		Want(f, tx.PutCA("a", &store.CA{Name: ca.Name, State: store.Active}), store.ErrConflict, "only grow")
		testenv.WantError(f, tx.PutCA("a", &store.CA{Name: "x"}), "status")
		testenv.WantError(f, tx.PutCA("a", &store.CA{State: store.Active}), "name")
		return tx.RecordCRL("a", ca.Name, store.CRL{Number: huge})
	})
	f.view(func(tx *store.Tx) {
		ca.CRL = store.CRL{Number: huge}
		f.equal(ca)(tx.CA(ca.Name))
	})
	Sound(f, f.store)
}

func values(f *fixture) {
	large := bytes.Repeat([]byte("a CRL "), 600_000)
	names := []string{"B", "a", "a b", "ab", "é"} // in the order of their bytes
	f.update(func(tx *store.Tx) error {
		for _, name := range slices.Backward(names) {
			Must(f, tx.PutValue(store.Unlogged, "used", name, nil))
		}
		return errors.Join(tx.PutValue("admin", "use", hostile, large), tx.PutValue("admin", "used2", "a", []byte("x")))
	})
	f.update(func(tx *store.Tx) error {
		var got []string
		err := tx.Values("used", func(name string, _ []byte) error {
			_, err := tx.Value("used", name)
			got = append(got, name)
			return err
		})
		f.equal(names)(got, err)
		value, err := tx.Value("use", hostile)
		f.equal(true)(bytes.Equal(value, large), err)
		Want(f, tx.PutValue(store.Unlogged, "used2", "a", nil), store.ErrConflict, "needs an actor")
		Want(f, tx.DeleteValue(store.Unlogged, "used2", "a"), store.ErrConflict, "needs an actor")
		testenv.WantError(f, tx.PutValue("admin", "used", strings.Repeat("n", 513), nil), "1 to 512 bytes")
		for _, name := range names {
			Must(f, tx.DeleteValue(store.Unlogged, "used", name))
		}
		Must(f, errors.Join(tx.DeleteValue("admin", "used2", "a"), tx.DeleteValue("admin", "used2", "a"), tx.DeleteValue("admin", "use", hostile)))
		for _, name := range []string{"a", "", "\x00"} {
			_, err = tx.Value("used2", name)
			Want(f, err, store.ErrNotFound)
		}
		return nil
	})
	f.equal(uint64(2+4))(Sound(f, f.store).LogLength, nil)
}

func logging(f *fixture) {
	f.update(func(tx *store.Tx) error {
		return errors.Join(tx.AddCertificates(store.Addition{Actor: "one", Certificate: Record(1)}, store.Addition{Actor: hostile, Certificate: Record(2)}),
			tx.Note("operator", "a note"))
	})
	var entries []*store.Entry
	Must(f, f.store.EachEntry(f.Context(), store.LogQuery{Newest: true, Limit: 4}, func(e *store.Entry) error {
		entries = append(entries, e)
		return nil
	}))
	e := entries[1]
	f.equal([]any{4, uint64(4), Noon, hostile, store.ActionIssue, "sub", uint64(2), Record(2).Serial})(
		[]any{len(entries), e.Seq, e.Time, e.Actor, e.Action, e.CA, e.Certificate, e.Serial}, nil)
	f.equal([]any{"a note", "one", store.ActionCA})([]any{entries[0].Detail, entries[2].Actor, entries[3].Action}, nil)
	f.equal(entries[0].Hash)(Sound(f, f.store).LogHash, nil)
}
