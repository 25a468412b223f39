//go:build unix

package store_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/storetest"
	"github.com/dlmsca/dlmsca/internal/testenv"
	"github.com/dlmsca/dlmsca/store"
)

// TestMain lets the test binary stand in for another process that uses a store.
func TestMain(m *testing.M) {
	job := os.Getenv("STORE_TEST_JOB")
	if job == "" {
		os.Exit(m.Run())
	}
	if err := work(job, os.Args[1]); err != nil {
		fmt.Println(err)
	}
}

func work(job, path string) error {
	switch {
	case job == "fill the disk":
		signal.Ignore(syscall.SIGXFSZ)
		if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 1 << 20, Max: 1 << 20}); err != nil {
			return err
		}
	case job == "read only" && os.Geteuid() == 0: // root may write anywhere
		if err := errors.Join(os.Chdir(filepath.Dir(path)), syscall.Setuid(65534)); err != nil {
			return err
		}
		path = filepath.Base(path)
	}
	ctx := context.Background()
	s, err := store.Open(ctx, path, store.Options{})
	if err != nil {
		return err
	}
	for {
		if job == "read only" {
			summary, damage, err := s.Check(ctx)
			fmt.Println(summary.CAs, damage, err)
		}
		var count uint64
		err := s.Update(ctx, func(tx *store.Tx) (err error) {
			if job == "hold" {
				fmt.Println("holding")
				time.Sleep(time.Hour)
			}
			count, err = addNext(tx, 30)
			return err
		})
		if err != nil {
			return err
		}
		if _, err := fmt.Println(count); err != nil {
			return err
		}
	}
}

// addNext returns how many certificates there will be.
func addNext(tx *store.Tx, n int) (uint64, error) {
	summary, err := tx.Summary()
	return summary.Certificates + uint64(n), errors.Join(err, storetest.Add(tx, storetest.Records(int(summary.Certificates), n)...))
}

type child struct {
	*exec.Cmd
	lines *bufio.Scanner
}

func startChild(t *testing.T, job, path string) *child {
	self, err := os.Executable()
	storetest.Must(t, err)
	cmd := exec.CommandContext(t.Context(), self, path)
	cmd.Env = append(os.Environ(), "STORE_TEST_JOB="+job)
	out, err := cmd.StdoutPipe()
	storetest.Must(t, errors.Join(err, cmd.Start()))
	t.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	return &child{cmd, bufio.NewScanner(out)}
}

func (c *child) line() string {
	c.lines.Scan()
	return c.lines.Text()
}

// rest returns the last count that the child has acknowledged, and what it said then.
func (c *child) rest(count uint64) (uint64, string) {
	for c.lines.Scan() {
		if _, err := fmt.Sscan(c.lines.Text(), &count); err != nil {
			return count, c.lines.Text()
		}
	}
	return count, ""
}

func TestProcessesTakeTurns(t *testing.T) {
	path := newPath(t)
	s := storetest.Found(t, path)
	busy := startChild(t, "write", path)
	busy.line()
	for range 10 {
		storetest.Must(t, s.Update(t.Context(), func(tx *store.Tx) error { _, err := addNext(tx, 1); return err }))
		storetest.Must(t, s.View(t.Context(), func(tx *store.Tx) error { _, err := tx.Counts(); return err }))
	}
	storetest.Must(t, busy.Process.Kill())
	if _, said := busy.rest(0); said != "" {
		t.Error(said)
	}
	if n := storetest.Sound(t, s).Certificates; n%30 != 10 {
		t.Errorf("%d certificates", n)
	}
}

func TestTheHolderIsNamed(t *testing.T) {
	path := newPath(t)
	s := storetest.Found(t, path)
	holder := startChild(t, "hold", path)
	holder.line()
	_, err := store.Open(t.Context(), path, store.Options{Wait: 100 * time.Millisecond})
	storetest.Want(t, err, store.ErrUnavailable, fmt.Sprintf("held by process %d (", holder.Process.Pid))
	storetest.Must(t, holder.Process.Kill())
	storetest.Sound(t, s)
}

func TestKilledWriter(t *testing.T) {
	path := newPath(t)
	s, r := storetest.Found(t, path), rand.New(rand.NewPCG(1, 2))
	for range 8 {
		writer := startChild(t, "write", path)
		var count uint64
		_, err := fmt.Sscan(writer.line(), &count)
		storetest.Must(t, err)
		time.Sleep(time.Duration(r.IntN(8000)) * time.Microsecond)
		storetest.Must(t, writer.Process.Kill())
		count, _ = writer.rest(count)
		if n := storetest.Sound(t, s).Certificates; n != count && n != count+30 {
			t.Fatalf("%d certificates after %d were acknowledged", n, count)
		}
	}
}

func TestFullDisk(t *testing.T) {
	path := newPath(t)
	s := storetest.Found(t, path)
	count, said := startChild(t, "fill the disk", path).rest(0)
	testenv.WantError(t, errors.New(said), path, "cannot write the store", "file too large")
	if n := storetest.Sound(t, s).Certificates; n != count || n == 0 {
		t.Errorf("%d certificates after %d were acknowledged", n, count)
	}
	storetest.Fill(t, s, int(count), 30, 30)
}

func TestReadOnlyFolder(t *testing.T) {
	path := newPath(t)
	storetest.Must(t, storetest.Found(t, path).Close())
	storetest.Must(t, errors.Join(os.Remove(path+".lock"), os.Chmod(path, 0o444), os.Chmod(filepath.Dir(path), 0o555)))
	defer func() { storetest.Must(t, os.Chmod(filepath.Dir(path), 0o700)) }()
	reader := startChild(t, "read only", path)
	if got := reader.line(); got != "2 [] <nil>" {
		t.Errorf("the check says %q", got)
	}
	testenv.WantError(t, errors.New(reader.line()), "store.db", "permission denied")
}

func TestFileDeletedWhileOpen(t *testing.T) {
	path := newPath(t)
	s := storetest.Found(t, path)
	storetest.Must(t, os.Remove(path))
	storetest.Want(t, s.Update(t.Context(), func(tx *store.Tx) error { _, err := addNext(tx, 1); return err }), store.ErrMissing)
}
