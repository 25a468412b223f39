package postgres_test

import (
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/store/postgres"
)

func changeNothing(*store.Tx) error { return nil }

// missingStandby checks that neither a change nor its retry is acknowledged
// while a failover would lose it.
func missingStandby(t *testing.T, server *pgtest.Server) {
	location := server.NewURL()
	s := filled(t, location)
	impatient := storetest.OpenImpatient(t, location)
	restore := server.LoseStandby()
	defer restore()

	cancelled := func(fn func(*store.Tx) error) error {
		return server.CancelStandbyWaits(func() error { return s.Update(t.Context(), fn) })
	}
	record := storetest.Record(3)
	err := cancelled(func(tx *store.Tx) error { return storetest.Add(tx, record) })
	storetest.Want(t, err, store.ErrUnavailable, "did not confirm the commit")

	retry := func(tx *store.Tx) error {
		found, err := tx.BySerials(record.Serial)
		if err == nil && len(found) == 0 {
			return errors.New("the unconfirmed commit is not visible")
		}
		return err
	}
	storetest.Want(t, cancelled(retry), store.ErrUnavailable, "did not confirm the commit")
	storetest.Want(t, impatient.Update(t.Context(), retry), store.ErrUnavailable)

	restore()
	storetest.Must(t, s.Update(t.Context(), retry))
}

func readOnly(t *testing.T, server *pgtest.Server) {
	location := server.NewURL()
	filled(t, location)
	server.Set("default_transaction_read_only", "on")
	defer server.Set("default_transaction_read_only", "off")
	s := storetest.Open(t, location, store.Options{})
	storetest.Want(t, s.Update(t.Context(), changeNothing), store.ErrUnavailable, "the database is read-only")
	storetest.Sound(t, s)
}

func behindPgBouncer(t *testing.T, server *pgtest.Server) {
	through := server.PgBouncer(t)
	for _, mode := range []string{"", "cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		location := through(server.NewURL())
		if mode != "" {
			location += "&default_query_exec_mode=" + mode
		}
		first := filled(t, location)
		second := storetest.Open(t, location, store.Options{})
		storetest.Must(t, add(t, first, storetest.Record(3)))
		storetest.Must(t, add(t, second, storetest.Record(4)))
		if got := storetest.Sound(t, first).Certificates; got != 4 {
			t.Errorf("mode %q: %d certificates, want 4", mode, got)
		}
	}
}

// frozenWriter freezes the lock's holder between two exchanges, and then in the
// middle of one.
func frozenWriter(t *testing.T, server *pgtest.Server) {
	location := server.NewURL()
	s := filled(t, location)
	impatient := storetest.OpenImpatient(t, location)
	defer postgres.SetFrozenAfter(500 * time.Millisecond)()

	// The patient store never gives up in this time, so the server alone must
	// end the frozen transaction.
	frozen := postgres.Freeze(t.Context(), location, func() {
		storetest.Must(t, add(t, s, storetest.Record(3)))
	})
	storetest.Want(t, frozen, store.ErrUnavailable)

	holder, err := pgconn.Connect(t.Context(), location+"&application_name=dlmsca")
	storetest.Must(t, err)
	defer holder.Conn().Close()
	_, err = holder.Exec(t.Context(), "BEGIN; SELECT FROM head FOR UPDATE").ReadAll()
	storetest.Must(t, err)
	holder.Frontend().Send(&pgproto3.Parse{Query: "SELECT"}) // and no Sync
	storetest.Must(t, holder.Frontend().Flush())
	storetest.Eventually(t, func() error { return impatient.Update(t.Context(), changeNothing) })
}

// busyWriter checks that a writer that is slow, but not frozen, keeps the lock.
func busyWriter(t *testing.T, server *pgtest.Server) {
	const frozenAfter = 2 * time.Second
	s := filled(t, server.NewURL())
	defer postgres.SetFrozenAfter(frozenAfter)()
	storetest.Must(t, s.Update(t.Context(), func(tx *store.Tx) error {
		time.Sleep(frozenAfter * 5 / 4)
		return storetest.Add(tx, storetest.Record(3))
	}))
}
