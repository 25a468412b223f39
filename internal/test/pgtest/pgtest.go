// Package pgtest runs a throw-away PostgreSQL server on loopback for a test.
// Without PostgreSQL's programs the test is skipped, as package testenv decides.
package pgtest

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// A Server is one test's PostgreSQL. Starting it takes a second or two, so
// subtests should share it, each with a URL of its own.
type Server struct {
	Password string // of the superuser "dlmsca"; URLs name a file that holds it

	t        testing.TB
	bin, dir string
	port     int
	settings []string
	account  account
	schemas  atomic.Int64

	process *os.Process // nil while stopped
	exited  chan struct{}
}

// Start starts a server that is removed when the test ends. It does not sync
// to disk, which only a power cut would show; settings such as "fsync=on"
// override that and any other of PostgreSQL's parameters.
func Start(t testing.TB, settings ...string) *Server {
	t.Helper()
	s := &Server{t: t, Password: rand.Text(), settings: settings, bin: findPrograms(t), account: findAccount(t)}
	var err error
	s.dir, err = os.MkdirTemp("", "pgtest") // not t.TempDir, which the server's account cannot enter
	s.must(err)
	t.Cleanup(func() {
		s.Crash()
		s.must(os.RemoveAll(s.dir))
	})
	s.must(os.WriteFile(s.path("password"), []byte(s.Password), 0o600))
	s.must(os.WriteFile(s.path("pgpass"), []byte("*:*:*:dlmsca:"+s.Password+"\n"), 0o600))
	s.must(s.account.own(s.dir, s.path("password")))
	out, err := s.command("initdb", "--pgdata=data", "--username=dlmsca", "--pwfile=password", "--auth=scram-sha-256",
		"--encoding=UTF8", "--locale=C", "--no-sync").CombinedOutput()
	if err != nil {
		t.Fatalf("initdb: %v\n%s", err, out)
	}
	s.start(true)
	return s
}

func findPrograms(t testing.TB) string {
	if path, err := exec.LookPath("initdb"); err == nil {
		path, err = filepath.EvalSymlinks(path)
		if err == nil { // the other programs lie beside the real one
			return filepath.Dir(path)
		}
	}
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // Debian keeps them off the PATH
	if len(found) == 0 {
		testenv.Missing(t, "PostgreSQL's initdb")
	}
	return filepath.Dir(found[len(found)-1])
}

func (s *Server) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

// Log returns what the server has logged since its last start.
func (s *Server) Log() string { return string(testenv.ReadFile(s.t, s.path("log"))) }

// Program returns the path of one of PostgreSQL's programs, such as pg_dump.
func (s *Server) Program(name string) string { return filepath.Join(s.bin, name) }

func (s *Server) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(s.Program(name), args...)
	cmd.Dir = s.dir
	s.account.run(cmd)
	return cmd
}

// URL returns the URL of the server's database, which psql takes too.
func (s *Server) URL() string {
	return fmt.Sprintf("postgres://dlmsca@127.0.0.1:%d/postgres?sslmode=disable&passfile=%s", s.port, url.QueryEscape(s.path("pgpass")))
}

// NewURL returns a location for a store that no other call returns.
func (s *Server) NewURL() string {
	return fmt.Sprintf("%s&search_path=pki%d", s.URL(), s.schemas.Add(1))
}

// Exec runs statements in the database and schema of a URL.
func Exec(ctx context.Context, url, sql string) error {
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	_, err = conn.Exec(ctx, sql)
	return err
}

// Start starts a stopped server again, on the same port, and waits until it answers.
func (s *Server) Start() {
	s.t.Helper()
	s.start(false)
}

func (s *Server) start(anyPort bool) {
	s.t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		if s.process == nil { // or it has exited, as it does when the port was taken meanwhile
			s.launch(anyPort)
		}
		ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
		err := Exec(ctx, s.URL(), "SELECT")
		cancel()
		if err == nil {
			return
		}
		select {
		case <-s.exited:
			s.process = nil
		default:
		}
		if time.Now().After(deadline) {
			s.t.Fatalf("PostgreSQL does not start: %v\n%s", err, testenv.ReadFile(s.t, s.path("log")))
		}
	}
}

func (s *Server) launch(anyPort bool) {
	s.t.Helper()
	if anyPort {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		s.must(err)
		s.port = l.Addr().(*net.TCPAddr).Port
		s.must(l.Close())
	}
	args := []string{"-D", "data", "-h", "127.0.0.1", "-p", fmt.Sprint(s.port), "-k", "", "-F"}
	for _, setting := range s.settings {
		args = append(args, "-c", setting)
	}
	log, err := os.Create(s.path("log"))
	s.must(err)
	defer log.Close()
	cmd := s.command("postgres", args...)
	cmd.Stdout = log
	cmd.Stderr = log
	s.must(cmd.Start())
	exited := make(chan struct{})
	s.process = cmd.Process
	s.exited = exited
	go func() {
		_ = cmd.Wait() // start and stop look at whether it answers
		close(exited)
	}()
}

// Stop shuts the server down, ending all sessions.
func (s *Server) Stop() { s.stop(os.Interrupt) }

// Crash ends the server at once, so that it must recover from its log.
func (s *Server) Crash() { s.stop(syscall.SIGQUIT) }

// Restart is Crash, then Start.
func (s *Server) Restart() {
	s.t.Helper()
	s.Crash()
	s.Start()
}

func (s *Server) stop(signal os.Signal) {
	if s.process != nil {
		_ = s.process.Signal(signal) // it may have exited by itself
		<-s.exited
		s.process = nil
	}
}
