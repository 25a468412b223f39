package storetest

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// variedRecord returns the nth record of a series in which every field varies.
// Some values are frequent, some come in runs, and some are rare.
func variedRecord(n int, random *rand.Rand) *store.Certificate {
	c := Record(n)
	c.DER = nil
	c.CA = []string{"sub", "sub", "root"}[random.IntN(3)]
	c.Profile = []profiles.Profile{profiles.DataSign, profiles.KeyAgree}[n%2]
	c.Template = fmt.Sprint("template ", random.IntN(1+n/700))
	c.Lot = []string{"", "lot A", "lot B", fmt.Sprint("lot ", n/100)}[n/100%4]
	c.Recorded = Noon.Add(time.Duration(n/50) * time.Hour)
	c.HasTitle = n%97 != 0
	if n%3 == 0 {
		binary.BigEndian.PutUint64(c.Title[:], 0x4D4D4D<<40|uint64(n))
	}
	if n%5 == 0 {
		c.NotAfter = Noon.Add(time.Duration(random.IntN(400)) * time.Second)
	}
	if random.IntN(40) == 0 {
		c.State = store.Pending
	}
	return c
}

// randomQuery takes its values from one record, so that most queries find something.
func randomQuery(all []*store.Certificate, random *rand.Rand) store.Query {
	c := all[random.IntN(len(all))]
	prefix, _ := systitle.ParsePrefix(c.Title.String()[:1+random.IntN(16)])
	q := store.Query{Newest: random.IntN(2) == 0, Limit: []int{0, 1, 7, 300}[random.IntN(4)]}
	setters := []func(){
		func() { q.CA = c.CA },
		func() { q.Title = prefix },
		func() {
			q.State = []store.State{store.Valid, store.Pending, store.OnHold, store.Revoked}[random.IntN(4)]
		},
		func() { q.Unlisted = true },
		func() { q.MeterNumber = binary.BigEndian.Uint64(c.Title[:]) & (1<<(28+4*random.IntN(3)) - 1) },
		func() { q.Profile = c.Profile },
		func() { q.Template = c.Template },
		func() { q.Lot = c.Lot },
		func() { q.ExpiresFrom = c.NotAfter.Add(time.Duration(random.IntN(2)) * time.Millisecond) },
		func() { q.ExpiresBefore = Noon.Add(time.Duration(random.IntN(400_000)) * time.Millisecond) },
		func() { q.RecordedFrom = c.Recorded },
		func() { q.RecordedBefore = c.Recorded.Add(time.Hour) },
		func() { q.After = uint64(random.IntN(len(all) + 2)) },
	}
	for range 1 + random.IntN(3) {
		setters[random.IntN(len(setters))]()
	}
	return q
}

// selects is the meaning of a query, written without the store's code.
func selects(q store.Query, c *store.Certificate) bool {
	within := func(t, from, before time.Time) bool { return !t.Before(from) && (before.IsZero() || t.Before(before)) }
	return (q.CA == "" || q.CA == c.CA) &&
		(q.Title.String() == "" || c.HasTitle && q.Title.Matches(c.Title)) &&
		(q.MeterNumber == 0 || c.HasTitle && strings.HasSuffix(c.Title.String(), fmt.Sprintf("%07X", q.MeterNumber))) &&
		(q.State == "" || q.State == c.State) &&
		(!q.Unlisted || !c.State.Listed()) &&
		(q.Profile == "" || q.Profile == c.Profile) &&
		(q.Template == "" || q.Template == c.Template) &&
		(q.Lot == "" || q.Lot == c.Lot) &&
		within(c.NotAfter, q.ExpiresFrom, q.ExpiresBefore) &&
		within(c.Recorded, q.RecordedFrom, q.RecordedBefore) &&
		(q.After == 0 || q.Newest && c.ID < q.After || !q.Newest && c.ID > q.After)
}

func (f *fixture) checkRandomQueries(all []*store.Certificate, random *rand.Rand, count int) {
	f.Helper()
	f.view(func(tx *store.Tx) {
		for range count {
			q := randomQuery(all, random)
			var want []uint64
			for _, c := range all {
				if selects(q, c) {
					want = append(want, c.ID)
				}
			}
			if q.Newest {
				slices.Reverse(want)
			}
			counted, err := tx.Count(q)
			Must(f, err)
			if wantCount := min(len(want), cmp.Or(q.Limit, len(want))); counted != wantCount {
				f.Fatalf("%+v counts %d, want %d", q, counted, wantCount)
			}
			page, err := tx.Certificates(q)
			Must(f, err)
			var got []uint64
			for _, c := range page {
				got = append(got, c.ID)
			}
			want = want[:min(len(want), cmp.Or(q.Limit, store.MaxPage))]
			if !slices.Equal(got, want) {
				f.Fatalf("%+v finds %v, want %v", q, got, want)
			}
		}
	})
}

// addVaried adds records in one transaction, and changes the states of some.
func (f *fixture) addVaried(all []*store.Certificate, count int, random *rand.Rand, adjust func(*store.Certificate)) []*store.Certificate {
	for range count {
		all = append(all, variedRecord(len(all), random))
		adjust(all[len(all)-1])
	}
	f.add(all[len(all)-count:]...)
	var changes []store.Change
	for range 30 {
		c := all[random.IntN(len(all))]
		if c.State == store.Revoked {
			continue
		}
		change := Revoke(c.ID)
		change.State = []store.State{store.Valid, store.OnHold, store.Revoked}[random.IntN(3)]
		if change.State == store.Valid {
			change.Revocation = store.Revocation{}
		}
		c.State = change.State
		changes = append(changes, change)
	}
	f.update(func(tx *store.Tx) error { return tx.ChangeStates(changes...) })
	return all
}

// searching grows a store across the sizes at which segments are merged.
func searching(f *fixture) {
	random := rand.New(rand.NewPCG(1, 2))
	var all []*store.Certificate
	steps := []int{511, 1, 1, 1500, 2082, 1, 700}
	if f.Large {
		steps = append(steps, 27970, 3, 1000)
	}
	for _, count := range steps {
		all = f.addVaried(all, count, random, func(*store.Certificate) {})
		f.checkRandomQueries(all, random, 25)
	}
	Sound(f, f.store)
}

func lots(f *fixture) {
	list := Records(0, 5)
	for i, lot := range []string{"b", "", "a", "b", "ä <lot>"} {
		list[i].Lot = lot
	}
	list[1].Note = "a note without a lot"
	list[3].Note = "order 4711"
	list[3].Recorded = Noon.AddDate(0, 0, 2)
	list[3].CA = "root"
	list[2].RequestedValidity = 256 * time.Second
	f.add(list...)
	f.update(func(tx *store.Tx) error { return tx.ChangeStates(Revoke(1)) })
	day := Noon.Truncate(24 * time.Hour)
	a := store.Lot{Name: "a", Certificates: 1, FirstDay: day, LastDay: day}
	b := store.Lot{Name: "b", Certificates: 2, FirstDay: day, LastDay: day.AddDate(0, 0, 2)}
	last := store.Lot{Name: "ä <lot>", Certificates: 1, FirstDay: day, LastDay: day}
	f.view(func(tx *store.Tx) {
		f.equal([]store.Lot{a, b, last})(tx.Lots("", 0))
		f.equal([]store.Lot{b})(tx.Lots("a", 1))
		f.equal(list[1:])(tx.ByID(2, 3, 4, 5))
	})
	Sound(f, f.store)

	bad := Record(9)
	bad.Lot = "two\nlines"
	testenv.WantError(f, f.store.Update(f.Context(), func(tx *store.Tx) error { return Add(tx, bad) }), "line break")
}

// upgrading reads a store of format 1 as it is, copies it, and then writes to it.
func upgrading(f *fixture) {
	random := rand.New(rand.NewPCG(3, 4))
	all := f.addVaried(nil, 1200, random, func(c *store.Certificate) { c.Lot = "" })
	before := Sound(f, f.store)
	Must(f, f.store.Close())
	f.Downgrade(f, f.location)
	faults := Wrap(f, f.location)
	f.store = Open(f, faults.Location, store.Options{})

	f.checkRandomQueries(all, random, 20)
	copyLocation := f.NewLocation(f)
	Must(f, f.store.CopyTo(f.Context(), copyLocation))
	f.equal(before)(Sound(f, Open(f, copyLocation, store.Options{})), nil)

	for step := 1; ; step++ {
		faults.FailOnce(step, io.ErrShortWrite)
		err := f.store.Update(f.Context(), func(*store.Tx) error { return nil })
		if !faults.Disarm() {
			Must(f, err)
			break
		}
		Want(f, err, io.ErrShortWrite)
		f.equal([2]any{1, before})([2]any{f.format(), Sound(f, f.store)}, nil)
	}
	f.equal([2]any{storedriver.Format, before})([2]any{f.format(), Sound(f, f.store)}, nil)
	all = f.addVaried(all, 400, random, func(*store.Certificate) {})
	f.checkRandomQueries(all, random, 20)
	Sound(f, f.store)
}

func (f *fixture) format() (format int) {
	d, err := storedriver.DriverOf(f.location)
	Must(f, err)
	b, err := d.Open(f.Context(), f.location, time.Minute)
	Must(f, err)
	Must(f, b.Transact(f.Context(), false, func(tx storedriver.Tx) error {
		format = tx.Format()
		return nil
	}))
	Must(f, b.Close())
	return format
}
