package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// A csrBundle is a PEM file of CSRs. They have GOST keys, which are the fastest.
type csrBundle struct {
	size int
	path string
}

func newCSRBundle(t *testing.T, size int) csrBundle {
	var bundle bytes.Buffer
	for i := range size {
		bundle.Write(catest.Request(t, catest.Key(t, keys.GOST), i, "meter-datasign").CSR.PEM())
	}
	s := csrBundle{size, filepath.Join(t.TempDir(), "requests.pem")}
	storetest.Must(t, os.WriteFile(s.path, bundle.Bytes(), 0o600))
	return s
}

// A batchFixture runs a batch of a csrBundle on a new PKI, and checks it after failures.
type batchFixture struct {
	csrBundle
	t           *testing.T
	pki, dir    string
	out         string // as for --out, within dir
	stdout      bytes.Buffer
	seenOutside map[string]bool // every certificate that was ever seen outside the store
}

func (s csrBundle) newFixture(t *testing.T, out string) *batchFixture {
	fx := &batchFixture{csrBundle: s, t: t, pki: catest.Init(t, keys.GOST), dir: t.TempDir(), out: out, seenOutside: map[string]bool{}}
	if out != "-" {
		fx.out = filepath.Join(fx.dir, out)
	}
	return fx
}

func (fx *batchFixture) args() []string {
	fx.stdout.Reset()
	return []string{"batch", fx.path, "--dir", fx.pki, "--template", "meter-datasign", "--out", fx.out, "--report", filepath.Join(fx.dir, "report.csv")}
}

func (fx *batchFixture) run(ctx context.Context) (status int, stderr string) {
	var messages strings.Builder
	return run(ctx, fx.args(), nil, &fx.stdout, &messages), messages.String()
}

func (fx *batchFixture) process(wrapper ...string) *exec.Cmd {
	args := slices.Concat(wrapper, []string{"dlmsca"}, fx.args())
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdout = &fx.stdout
	return cmd
}

// output returns the certificates outside the store, those in temporary files
// too, and the number of such files. Every other file must be whole.
func (fx *batchFixture) output() (certificates []string, temporary int) {
	collect := func(data []byte) {
		for block, err := range input.Blocks(bytes.NewReader(data)) {
			storetest.Must(fx.t, err)
			for _, o := range block.Objects {
				certificates = append(certificates, string(o.DER))
			}
		}
	}
	collect(fx.stdout.Bytes())
	storetest.Must(fx.t, filepath.WalkDir(fx.dir, func(path string, d os.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		data := testenv.ReadFile(fx.t, path)
		switch collect(data); filepath.Ext(path) {
		case ".tmp":
			temporary++
		case ".pem":
			if all, err := cert.Decode(data); err != nil || path == fx.out && len(all) != fx.size {
				return fmt.Errorf("%s is not whole: %d certificates, %w", path, len(all), err)
			}
		}
		return nil
	}))
	return certificates, temporary
}

// checkStore checks the store, and that it has all that was handed out. It returns
// the number of meters' certificates in it.
func (fx *batchFixture) checkStore() int {
	fx.t.Helper()
	var stderr strings.Builder
	if run(fx.t.Context(), []string{"store", "check", "--dir", fx.pki}, nil, io.Discard, &stderr) != 0 {
		fx.t.Fatalf("store check: %s", &stderr)
	}
	pki, stored := catest.Open(fx.t, fx.pki, ca.Options{}), map[string]bool{}
	defer pki.Close()
	for record, err := range pki.List(fx.t.Context(), ca.Query{}) {
		if storetest.Must(fx.t, err); record.Title != nil {
			stored[string(record.Certificate.Raw())] = true
		}
	}
	certificates, _ := fx.output()
	for _, der := range certificates {
		fx.seenOutside[der] = true
	}
	for der := range fx.seenOutside {
		if !stored[der] {
			fx.t.Fatal("a certificate was handed out, but is not in the store")
		}
	}
	return len(stored)
}

// resume checks what a failure left, and that a second run ends with exactly
// one certificate for each request. It returns how many the first had stored.
func (fx *batchFixture) resume() (before int) {
	fx.t.Helper()
	before = fx.checkStore()
	if status, stderr := fx.run(fx.t.Context()); status != 0 {
		fx.t.Fatalf("the second run ends with status %d: %s", status, stderr)
	}
	certificates, temporary := fx.output()
	if stored := fx.checkStore(); stored != fx.size || len(fx.seenOutside) != fx.size || len(certificates) != fx.size || temporary != 0 {
		fx.t.Fatalf("for %d requests: %d stored, %d handed out, %d in the output, %d temporary files", fx.size, stored, len(fx.seenOutside), len(certificates), temporary)
	}
	return before
}

// mustStop checks a run that met a fault.
func (fx *batchFixture) mustStop(status int, stderr, cause string) {
	fx.t.Helper()
	if status != 2 || !strings.Contains(stderr, cause) {
		fx.t.Fatalf("status %d, want 2 and %q in: %s", status, cause, stderr)
	}
	if _, temporary := fx.output(); temporary != 0 {
		fx.t.Fatalf("%d temporary files are left", temporary)
	}
}

// startWriting starts a batch, and returns once its first commit has begun:
// before that a kill proves little.
func (fx *batchFixture) startWriting() (process *os.Process, ended <-chan error) {
	size := func() int64 {
		info, err := os.Stat(filepath.Join(fx.pki, "store.db"))
		storetest.Must(fx.t, err)
		return info.Size()
	}
	before, cmd, done := size(), fx.process(), make(chan error, 1)
	storetest.Must(fx.t, cmd.Start())
	go func() { done <- cmd.Wait() }()
	for size() == before && len(done) == 0 {
		time.Sleep(time.Millisecond)
	}
	return cmd.Process, done
}

func TestBatchSurvivesBeingKilled(t *testing.T) {
	random, rounds := rand.New(rand.NewPCG(1, 2)), 2
	if testenv.All() {
		rounds = 4
	}
	threeCommits := newCSRBundle(t, 2500)
	for _, c := range []struct {
		csrBundle
		out string
	}{{threeCommits, "out.pem"}, {threeCommits, "-"}, {newCSRBundle(t, 300), "certs"}} {
		_, ended := c.newFixture(t, c.out).startWriting()
		start := time.Now()
		storetest.Must(t, <-ended)
		whole := time.Since(start)
		for round := range rounds {
			delay := time.Duration((float64(round) + random.Float64()) / float64(rounds) * float64(whole))
			// A kill that comes too late proves nothing, so it is tried again earlier.
			for attempt := 1; !c.newFixture(t, c.out).killAndResume(delay); attempt++ {
				if attempt == 20 {
					t.Fatalf("--out %s: no kill has interrupted the batch", c.out)
				}
				delay /= 2
			}
		}
	}
}

// killAndResume kills a batch after a delay, and checks a second run. It reports
// whether the kill left work undone.
func (fx *batchFixture) killAndResume(delay time.Duration) (interrupted bool) {
	process, ended := fx.startWriting()
	time.Sleep(delay)
	errKill := process.Kill()
	if err := <-ended; err == nil {
		return false
	} else if errKill != nil {
		fx.t.Fatalf("the batch has failed by itself: %v", err)
	}
	seenOutside, temporary := fx.output()
	stored := fx.resume()
	fx.t.Logf("--out %s: killed with %d of %d stored and %d handed out", filepath.Base(fx.out), stored, fx.size, len(seenOutside))
	return len(seenOutside) < fx.size || temporary > 0
}

func TestBatchSurvivesEachFailedWriteOfTheStore(t *testing.T) {
	s := newCSRBundle(t, 3)
	for name, arm := range map[string]func(*storetest.Faults, int, error){
		"once":        (*storetest.Faults).FailOnce,
		"full disk":   (*storetest.Faults).FailFrom,
		"lost answer": (*storetest.Faults).LoseAnswer,
	} {
		for n := 1; ; n++ {
			fx := s.newFixture(t, "-")
			faults := storetest.Inject(t, fx.pki)
			arm(faults, n, syscall.ENOSPC)
			status, stderr := fx.run(t.Context())
			if !faults.Disarm() {
				if n == 1 || status != 0 {
					t.Fatalf("%s: status %d after %d steps: %s", name, status, n-1, stderr)
				}
				break
			}
			fx.mustStop(status, stderr, syscall.ENOSPC.Error())
			fx.resume()
		}
	}
}

func TestBatchSurvivesEachFailedWriteOfItsOutput(t *testing.T) {
	s := newCSRBundle(t, 2)
	for _, out := range []string{"out.pem", "certs"} {
		for _, diskStaysFull := range []bool{false, true} {
			for n := int32(1); ; n++ {
				fx := s.newFixture(t, out)
				var steps atomic.Int32
				restore := durable.SetFault(func(durable.Op, string) error {
					if step := steps.Add(1); step == n || diskStaysFull && step > n {
						return syscall.ENOSPC
					}
					return nil
				})
				status, stderr := fx.run(t.Context())
				if restore(); steps.Load() < n {
					if n < 10 || status != 0 {
						t.Fatalf("status %d after %d steps: %s", status, n-1, stderr)
					}
					break
				}
				fx.mustStop(status, stderr, syscall.ENOSPC.Error())
				fx.resume()
			}
		}
	}
}

// Here the system itself refuses, in the middle of a write and of a later commit.
func TestBatchSurvivesAStoreThatCannotGrow(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no limit on the size of a process's files")
	}
	s := newCSRBundle(t, 1200)
	for _, blocks := range []int{100, 2500} { // of 512 bytes
		fx := s.newFixture(t, "-")
		cmd := fx.process(testenv.Program(t, "sh"), "-c", fmt.Sprintf(`ulimit -f %d; exec "$@"`, blocks), "sh")
		var stderr strings.Builder
		cmd.Stderr = &stderr
		if err := cmd.Run(); err != nil {
			fx.mustStop(cmd.ProcessState.ExitCode(), stderr.String(), "file too large")
		} else if blocks == 100 {
			t.Fatal("the limit had no effect")
		}
		t.Logf("%d blocks: %d of %d stored", blocks, fx.resume(), s.size)
	}
}

// lineWatcher calls a function when a message is printed.
type lineWatcher struct {
	strings.Builder
	seen func()
}

func (w *lineWatcher) Write(p []byte) (int, error) {
	w.seen()
	return w.Builder.Write(p)
}

func TestBatchStopsCleanlyWhenInterrupted(t *testing.T) {
	fx := newCSRBundle(t, 3000).newFixture(t, "out.pem")
	args := fx.args()
	args[1] = "-"
	// The first row fails, and its message triggers the interruption. The input never ends.
	endless, hangUp := io.Pipe()
	defer hangUp.Close()
	stdin := io.MultiReader(strings.NewReader("-----BEGIN X-----\n!\n-----END X-----\n"), bytes.NewReader(testenv.ReadFile(t, fx.path)), endless)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	stderr := &lineWatcher{seen: interrupt}

	fx.mustStop(run(ctx, args, stdin, io.Discard, stderr), stderr.String(), "interrupted\nhint: run the same command again")
	report := string(testenv.ReadFile(t, filepath.Join(fx.dir, "report.csv")))
	if _, err := os.Stat(fx.out); err == nil || !strings.Contains(report, ",stopped,") {
		t.Errorf("there is a bundle, or the report does not say that it is partial")
	}
	if reported, stored := strings.Count(report, ",issued,"), fx.resume(); reported == 0 || reported > stored {
		t.Errorf("%d certificates were reported, and %d stored", reported, stored)
	}
}

func TestTwoBatchesAtOnceIssueEachCertificateOnce(t *testing.T) {
	fx := newCSRBundle(t, 1200).newFixture(t, "out.pem")
	first, second := fx.process(), fx.process()
	first.Stdout, second.Stdout = nil, nil
	storetest.Must(t, first.Start())
	errSecond := second.Run()
	storetest.Must(t, first.Wait())
	storetest.Must(t, errSecond)
	fx.resume()
}
