package pgtest

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// Set changes one of the server's parameters, and waits until new sessions
// have the value, which must be written as SHOW prints it.
func (s *Server) Set(name, value string) {
	s.t.Helper()
	s.must(Exec(context.Background(), s.URL(), fmt.Sprintf("ALTER SYSTEM SET %s = '%s'", name, value)))
	s.must(Exec(context.Background(), s.URL(), "SELECT pg_reload_conf()"))
	s.await(s.URL(), fmt.Sprintf("SELECT 1 / (current_setting('%s') = '%s')::int", name, value))
}

// LoseStandby makes every commit wait for a synchronous standby that is not
// there, until restore is called.
func (s *Server) LoseStandby() (restore func()) {
	s.t.Helper()
	s.Set("synchronous_standby_names", "missing")
	// Commits wait only once the checkpointer has read the setting too. It
	// reads its settings before it starts a checkpoint.
	s.must(Exec(context.Background(), s.URL(), "CHECKPOINT"))
	return func() { s.Set("synchronous_standby_names", "") }
}

// CancelStandbyWaits runs call, and meanwhile cancels each wait for a standby, as
// an administrator might. PostgreSQL then reports success, with a warning.
func (s *Server) CancelStandbyWaits(call func() error) error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	for {
		select {
		case err := <-done:
			return err
		case <-time.After(20 * time.Millisecond):
		}
		err := Exec(context.Background(), s.URL(), "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
		if err != nil {
			return err
		}
	}
}

// await repeats a statement until it succeeds.
func (s *Server) await(url, sql string) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for {
		err := Exec(ctx, url, sql)
		if err == nil {
			return
		}
		if ctx.Err() != nil {
			s.t.Fatalf("%s: %v", sql, err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// PgBouncer starts that pooler in transaction mode. It returns a function that
// turns a URL of the server into one of the pooler.
func (s *Server) PgBouncer(t testing.TB) (through func(url string) string) {
	t.Helper()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program, err = exec.LookPath("/usr/sbin/pgbouncer") // off an ordinary user's PATH on Debian
	}
	if err != nil {
		testenv.Missing(t, "pgbouncer")
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	port := l.Addr().(*net.TCPAddr).Port
	s.must(l.Close())

	// With round robin, one client's transactions reach different sessions.
	const settings = `[databases]
postgres = host=127.0.0.1 port=%d user=dlmsca password=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = transaction
server_round_robin = 1
`
	s.must(os.WriteFile(s.path("pgbouncer.ini"), fmt.Appendf(nil, settings, s.port, s.Password, port), 0o600))
	s.must(s.account.own(s.path("pgbouncer.ini")))
	cmd := exec.Command(program, "--quiet", s.path("pgbouncer.ini"))
	s.account.run(cmd)
	s.must(cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have exited by itself
		_ = cmd.Wait()
	})
	through = func(url string) string {
		return strings.Replace(url, fmt.Sprintf(":%d/", s.port), fmt.Sprintf(":%d/", port), 1)
	}
	s.await(through(s.URL()), "SELECT")
	return through
}
