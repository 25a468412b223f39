package postgres_test

import (
	"errors"
	"io"
	"math/big"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/store"
)

func TestPostgres(t *testing.T) {
	server := pgtest.Start(t)
	t.Run("contract", func(t *testing.T) {
		storetest.Run(t, storetest.Subject{NewLocation: func(testing.TB) string { return server.NewURL() }, Unguarded: unguarded, Downgrade: downgrade})
	})
	for name, test := range map[string]func(*testing.T, *pgtest.Server){
		"constraints": constraints, "edits": edits, "versions": versions, "passwords": passwords,
		"dump": dump, "silence": silence, "restart": restart, "move": move, "interrupted move": interruptedMove,
		"missing standby": missingStandby, "read-only": readOnly, "PgBouncer": behindPgBouncer,
		"frozen writer": frozenWriter, "busy writer": busyWriter,
		"read ahead": readAheadSeesOwnWrites, "read ahead falls back": readAheadFallsBack, "kept plans": keptPlans,
	} {
		t.Run(name, func(t *testing.T) { test(t, server) })
	}
}

func unguarded(url string) string { return url + "&session_replication_role=replica" }

func add(t *testing.T, s *store.Store, list ...*store.Certificate) error {
	return s.Update(t.Context(), func(tx *store.Tx) error { return storetest.Add(tx, list...) })
}

// filled has two certificates, the first revoked, and CRL number 256.
func filled(t *testing.T, location string) *store.Store {
	s := storetest.Found(t, location)
	storetest.Must(t, s.Update(t.Context(), func(tx *store.Tx) error {
		return errors.Join(storetest.Add(tx, storetest.Records(1, 2)...), tx.ChangeStates(storetest.Revoke(1)),
			tx.RecordCRL("a", "sub", store.CRL{Number: big.NewInt(256)}))
	}))
	return s
}

func constraints(t *testing.T, server *pgtest.Server) {
	location := server.NewURL()
	s := filled(t, location)
	stolen := storetest.Record(3)
	stolen.Key = storetest.Record(2).Key
	storetest.Want(t, add(t, s, stolen), store.ErrConflict, "one_holder_per_key")
	stolen.Adopted = true
	storetest.Must(t, add(t, s, stolen))
	for sql, guard := range map[string]string{
		`UPDATE certificates SET state = 'valid'`:               "revocation_is_final",
		`UPDATE certificates SET serial = '\x01'`:               "one_certificate_per_serial",
		`DELETE FROM certificates`:                              "certificates_stay",
		`UPDATE cas SET crl_number = '\xFF' WHERE name = 'sub'`: "crl_numbers_only_grow",
		`UPDATE cas SET crl_number = NULL`:                      "crl_numbers_only_grow",
		`TRUNCATE log`:                                          "the_log_only_grows",
		`INSERT INTO log SELECT * FROM log`:                     "one_writer_at_a_time",
	} {
		testenv.WantError(t, pgtest.Exec(t.Context(), location, sql), guard)
	}
	storetest.Sound(t, s)
}

func edits(t *testing.T, server *pgtest.Server) {
	for sql, says := range map[string]string{
		`UPDATE certificates SET state = 'valid'`:      "certificates does not match its checksum",
		`UPDATE revocations SET reason = 4`:            "revocations does not match its checksum",
		`DROP TABLE revocations`:                       "a table is missing",
		`DROP INDEX certificates_by_key`:               "certificates_by_key is missing",
		`ALTER TABLE certificates DISABLE TRIGGER ALL`: "missing or disabled",
	} {
		location := server.NewURL()
		s := filled(t, location)
		storetest.Must(t, pgtest.Exec(t.Context(), unguarded(location), sql))
		_, damage, err := s.Check(t.Context())
		storetest.Must(t, err)
		storetest.Want(t, errors.Join(damage...), store.ErrDamaged, says)
	}
}

func versions(t *testing.T, server *pgtest.Server) {
	location := server.NewURL()
	s := filled(t, location)
	storetest.Must(t, pgtest.Exec(t.Context(), location, "INSERT INTO schema_versions (version) VALUES (3)"))
	storetest.Want(t, add(t, s, storetest.Record(5)), store.ErrTooNew, "version 3")
}

// downgrade turns a store without lots or notes into one of format 1.
func downgrade(t testing.TB, location string) {
	storetest.Must(t, pgtest.Exec(t.Context(), location, `DROP TABLE search_chunks, search_states;
		ALTER TABLE certificates DROP lot, DROP note, DROP requested_validity; DELETE FROM schema_versions WHERE version > 1`))
}

func passwords(t *testing.T, server *pgtest.Server) {
	location := server.NewURL()
	filled(t, location)
	with := func(password string) string { return strings.Replace(location, "dlmsca@", "dlmsca:"+password+"@", 1) }
	if s := storetest.Open(t, with(server.Password), store.Options{}); s.String() != location {
		t.Errorf("the store is called %s", s)
	}
	for location, says := range map[string]string{
		with("SECRET"):                         "password authentication failed",
		location + "&password=SECRET":          "password authentication failed",
		with("SECRET") + "&connect_timeout=x":  "connect_timeout",
		with("1/SECRET"):                       "malformed",
		with("1?SECRET"):                       "malformed",
		with("1#SECRET"):                       "malformed",
		with("%SECRET"):                        "malformed",
		with("SECRET") + "&search_path=a;drop": "malformed",
		"x" + with("SECRET"):                   "no driver",
	} {
		_, err := store.Open(t.Context(), location, store.Options{})
		if testenv.WantError(t, err, says); strings.Contains(err.Error()+hint.Of(err), "SECRET") {
			t.Errorf("the password is in %q", err)
		}
	}
}

// dump holds an ordinary account and PostgreSQL's own backup to the check.
func dump(t *testing.T, server *pgtest.Server) {
	for _, sql := range []string{"CREATE ROLE ca LOGIN PASSWORD 'p'", "CREATE DATABASE first OWNER ca", "CREATE DATABASE second OWNER ca"} {
		storetest.Must(t, pgtest.Exec(t.Context(), server.URL(), sql))
	}
	at := func(database string) string {
		return strings.NewReplacer("dlmsca@", "ca@", "/postgres?", "/"+database+"?").Replace(server.URL())
	}
	t.Setenv("PGPASSWORD", "p")
	want := storetest.Sound(t, filled(t, at("first")))
	dumper := testenv.NewTool(t, server.Program("pg_dump"))
	script := dumper.Write("dump.sql", dumper.Run(at("first")))
	testenv.NewTool(t, server.Program("psql")).Run("--set=ON_ERROR_STOP=1", "--file="+script, at("second"))
	if got := storetest.Sound(t, storetest.Open(t, at("second"), store.Options{})); got != want {
		t.Errorf("the dump holds %+v, want %+v", got, want)
	}
}

// silence puts a relay before the server that stops answering, as a cut network does.
func silence(t *testing.T, server *pgtest.Server) {
	location := server.NewURL()
	filled(t, location)
	u, err := url.Parse(location)
	storetest.Must(t, err)
	relay, err := net.Listen("tcp", "127.0.0.1:0")
	storetest.Must(t, err)
	defer relay.Close()
	var silent atomic.Bool
	pass := func(to, from net.Conn) {
		defer to.Close()
		_, _ = io.Copy(writerFunc(func(b []byte) (int, error) {
			if silent.Load() {
				return len(b), nil
			}
			return to.Write(b)
		}), from)
	}
	go func() {
		for client, err := relay.Accept(); err == nil; client, err = relay.Accept() {
			if upstream, err := net.Dial("tcp", u.Host); err == nil {
				go pass(upstream, client)
				go pass(client, upstream)
			}
		}
	}()
	s := storetest.OpenImpatient(t, strings.Replace(location, u.Host, relay.Addr().String(), 1))
	silent.Store(true)
	storetest.Want(t, add(t, s, storetest.Record(3)), store.ErrUnavailable, "did not answer")
	silent.Store(false)
	storetest.Eventually(t, func() error {
		return s.Update(t.Context(), func(tx *store.Tx) error { return tx.Note("a", "it works again") })
	})
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(b []byte) (int, error) { return f(b) }

func restart(t *testing.T, server *pgtest.Server) {
	location := server.NewURL()
	s := filled(t, location)
	server.Stop()
	storetest.Want(t, add(t, s, storetest.Record(3)), store.ErrUnavailable, "connection refused")
	server.Start()
	storetest.Must(t, add(t, s, storetest.Record(3)))

	// Two replicas write while the server crashes. An idle one does not notice.
	var wg sync.WaitGroup
	var next atomic.Int64
	var stop atomic.Bool
	acknowledged := make(chan *store.Certificate, 1<<16)
	for range 2 {
		replica := storetest.Open(t, location, store.Options{})
		wg.Go(func() {
			for !stop.Load() {
				c := storetest.Record(10 + int(next.Add(1)))
				switch err := add(t, replica, c); {
				case err == nil:
					acknowledged <- c
				case !errors.Is(err, store.ErrUnavailable):
					t.Error(err)
				default:
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	all := []*store.Certificate{<-acknowledged, <-acknowledged}
	server.Restart()
	for range len(acknowledged) + 4 {
		all = append(all, <-acknowledged)
	}
	stop.Store(true)
	wg.Wait()
	storetest.Must(t, s.View(t.Context(), func(tx *store.Tx) error {
		for _, c := range all {
			if found, err := tx.BySerials(c.Serial); len(found) != 1 {
				t.Errorf("%s was acknowledged, but is lost (%v)", c.Serial, err)
			}
		}
		return nil
	}))
	storetest.Sound(t, s)
}

func openFolder(t *testing.T, dir string) *store.Store {
	location, err := store.Locate(dir)
	storetest.Must(t, err)
	return storetest.Open(t, location, store.Options{})
}

func move(t *testing.T, server *pgtest.Server) {
	dir, location, taken := t.TempDir(), server.NewURL(), server.NewURL()
	running := filled(t, filepath.Join(dir, store.FileName))
	filled(t, taken)
	_, err := store.Migrate(t.Context(), dir, store.MigrateOptions{URL: taken, Actor: "a"})
	storetest.Want(t, err, store.ErrExists)
	_, err = store.Migrate(t.Context(), dir, store.MigrateOptions{URL: location + "&password=x", Actor: "a"})
	testenv.WantError(t, err, "holds a password")

	for i, to := range []string{location, server.NewURL(), "", location} {
		moved, err := store.Migrate(t.Context(), dir, store.MigrateOptions{URL: to, Actor: "a"})
		storetest.Must(t, err)
		storetest.Want(t, add(t, running, storetest.Record(9)), store.ErrMissing)
		storetest.Want(t, add(t, storetest.Open(t, moved.Aside, store.Options{}), storetest.Record(9)), store.ErrUnavailable, "moved to "+moved.To)
		running = openFolder(t, dir)
		if got := storetest.Sound(t, running); got != moved.Summary || got.Certificates != uint64(2+i) || running.String() != moved.To {
			t.Errorf("after move %d, %s holds %+v", i, running, got)
		}
		storetest.Must(t, add(t, running, storetest.Record(3+i)))
	}
	_, err = store.Migrate(t.Context(), dir, store.MigrateOptions{URL: location + "&application_name=alias", Actor: "a"})
	storetest.Want(t, err, store.ErrExists)
	storetest.Must(t, add(t, running, storetest.Record(9)))
}

// interruptedMove fails each file operation of a move in turn, then runs it again.
func interruptedMove(t *testing.T, server *pgtest.Server) {
	for n, fired := 1, true; fired; n++ {
		dir, location := t.TempDir(), server.NewURL()
		old := filled(t, filepath.Join(dir, store.FileName))
		steps := 0
		restore := durable.SetFault(func(durable.Op, string) error {
			if steps++; steps == n {
				return syscall.EIO
			}
			return nil
		})
		_, err := store.Migrate(t.Context(), dir, store.MigrateOptions{URL: location, Actor: "a"})
		restore()
		if fired = steps >= n; fired != (err != nil) {
			t.Fatalf("step %d of %d: %v", n, steps, err)
		}
		storetest.Must(t, add(t, openFolder(t, dir), storetest.Record(3)))
		if _, err := os.Stat(filepath.Join(dir, store.URLFileName)); err == nil && add(t, old, storetest.Record(4)) == nil {
			t.Errorf("step %d: two stores take changes", n)
		}
		moved, err := store.Migrate(t.Context(), dir, store.MigrateOptions{URL: location, Actor: "a"})
		if storetest.Must(t, err); moved.Certificates != 3 {
			t.Errorf("step %d: %d certificates", n, moved.Certificates)
		}
	}
}

func BenchmarkGroups(b *testing.B) {
	server := pgtest.Start(b, "fsync=on")
	storetest.BenchmarkGroups(b, func(testing.TB) string { return server.NewURL() })
}
