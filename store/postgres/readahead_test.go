package postgres_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/readahead"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/store"
)

// expect plans to read the CAs, one value, and the certificates of a record's key.
func expect(t *testing.T, c *store.Certificate) context.Context {
	return readahead.With(t.Context(), func(plan *readahead.Plan) {
		plan.CAs = true
		plan.Values = append(plan.Values, readahead.Value{Space: "space", Name: "name"})
		plan.Keys = append(plan.Keys, c.Key)
	})
}

func wantByKey(t *testing.T, tx *store.Tx, c *store.Certificate, want int) error {
	t.Helper()
	found, err := tx.ByKeys(c.Key, c.Key)
	if err == nil && len(found[c.Key]) != want {
		t.Errorf("the key has %d certificates, want %d", len(found[c.Key]), want)
	}
	return err
}

func readAheadSeesOwnWrites(t *testing.T, server *pgtest.Server) {
	s := filled(t, server.NewURL())
	c := storetest.Record(3)
	storetest.Must(t, s.Update(expect(t, c), func(tx *store.Tx) error {
		storetest.Must(t, wantByKey(t, tx, c, 0))
		storetest.Must(t, storetest.Add(tx, c))
		storetest.Must(t, wantByKey(t, tx, c, 1))
		storetest.Must(t, tx.PutValue("a", "space", "name", []byte("new")))
		_, err := tx.Value("space", "name")
		return err
	}))
}

func readAheadFallsBack(t *testing.T, server *pgtest.Server) {
	location := server.NewURL()
	s := filled(t, location)
	c := storetest.Record(2)
	lookUp := func(tx *store.Tx) error { return wantByKey(t, tx, c, 1) }
	storetest.Must(t, s.View(expect(t, c), lookUp))

	downgrade(t, location)
	storetest.Must(t, s.View(expect(t, c), lookUp))
	storetest.Must(t, s.Update(expect(t, c), lookUp))

	storetest.Must(t, pgtest.Exec(t.Context(), location, "UPDATE certificates SET subject = 'changed'"))
	storetest.Must(t, s.View(expect(t, c), changeNothing))
	storetest.Want(t, s.View(expect(t, c), lookUp), store.ErrDamaged, "checksum")
}

// keptPlans has PostgreSQL report its planning to a log, which it does not do for a kept plan.
func keptPlans(t *testing.T, server *pgtest.Server) {
	s := filled(t, server.NewURL()+"&pool_max_conns=1&log_planner_stats=on")
	plansFor := func(n int) int {
		before := strings.Count(server.Log(), "PLANNER STATISTICS")
		c := storetest.Record(n)
		storetest.Must(t, s.Update(expect(t, c), func(tx *store.Tx) error {
			return errors.Join(wantByKey(t, tx, c, 0), storetest.Add(tx, c))
		}))
		return strings.Count(server.Log(), "PLANNER STATISTICS") - before
	}
	// The statement that changes the settings is itself planned five times.
	for n := 3; n < 10; n++ {
		plansFor(n)
	}
	if !strings.Contains(server.Log(), "PLANNER STATISTICS") {
		t.Fatal("PostgreSQL does not report its planning")
	}
	// Autovacuum may discard the plans once.
	first := plansFor(10)
	second := plansFor(11)
	if min(first, second) != 0 {
		t.Errorf("two commits made %d and %d plans", first, second)
	}
}
