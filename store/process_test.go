package store_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/storetest"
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
	path, err := confine(job, path)
	if err != nil {
		return err
	}
	ctx := context.Background()
	s, err := store.Open(ctx, path, store.Options{})
	if err != nil {
		return err
	}
	if job == "upgrade" {
		fmt.Println("starting")
		if err := s.Update(ctx, func(*store.Tx) error { return nil }); err != nil {
			return err
		}
		_, err := fmt.Println("upgraded")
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

func TestABusyStoreIsSetAside(t *testing.T) {
	path := newPath(t)
	storetest.Must(t, storetest.Found(t, path).Close())
	busy := startChild(t, "write", path)
	var count uint64
	_, err := fmt.Sscan(busy.line(), &count)
	storetest.Must(t, err)
	aside, err := store.SetAside(t.Context(), path, store.Options{})
	storetest.Must(t, err)
	count, said := busy.rest(count)
	if n := storetest.Sound(t, storetest.Open(t, aside, store.Options{})).Certificates; n != count || !strings.Contains(said, store.ErrMissing.Error()) {
		t.Errorf("%d certificates after %d were acknowledged, and the writer says %q", n, count, said)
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
