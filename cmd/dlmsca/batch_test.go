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

// A shift is a bundle of requests. They are GOST's, which are the quickest.
type shift struct {
	size int
	path string
}

func newShift(t *testing.T, size int) shift {
	var bundle bytes.Buffer
	for i := range size {
		bundle.Write(catest.Request(t, catest.Key(t, keys.GOST), i, "meter-datasign").CSR.PEM())
	}
	s := shift{size, filepath.Join(t.TempDir(), "requests.pem")}
	storetest.Must(t, os.WriteFile(s.path, bundle.Bytes(), 0o600))
	return s
}

// A trial takes a shift to a fresh PKI, through whatever goes wrong.
type trial struct {
	shift
	t        *testing.T
	pki, dir string
	out      string // as for --out, within dir
	stdout   bytes.Buffer
	handed   map[string]bool // every certificate that was ever seen outside the store
}

func (s shift) trial(t *testing.T, out string) *trial {
	tr := &trial{shift: s, t: t, pki: catest.Init(t, keys.GOST), dir: t.TempDir(), out: out, handed: map[string]bool{}}
	if out != "-" {
		tr.out = filepath.Join(tr.dir, out)
	}
	return tr
}

func (tr *trial) args() []string {
	tr.stdout.Reset()
	return []string{"batch", tr.path, "--dir", tr.pki, "--template", "meter-datasign", "--out", tr.out, "--report", filepath.Join(tr.dir, "report.csv")}
}

func (tr *trial) run(ctx context.Context) (status int, stderr string) {
	var messages strings.Builder
	return run(ctx, tr.args(), nil, &tr.stdout, &messages), messages.String()
}

func (tr *trial) process(wrapper ...string) *exec.Cmd {
	args := slices.Concat(wrapper, []string{"dlmsca"}, tr.args())
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdout = &tr.stdout
	return cmd
}

// output returns the certificates outside the store, those in temporary files
// too, and the number of such files. Every other file must be whole.
func (tr *trial) output() (certificates []string, temporary int) {
	collect := func(data []byte) {
		for block, err := range input.Blocks(bytes.NewReader(data)) {
			storetest.Must(tr.t, err)
			for _, o := range block.Objects {
				certificates = append(certificates, string(o.DER))
			}
		}
	}
	collect(tr.stdout.Bytes())
	storetest.Must(tr.t, filepath.WalkDir(tr.dir, func(path string, d os.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		data := testenv.ReadFile(tr.t, path)
		switch collect(data); filepath.Ext(path) {
		case ".tmp":
			temporary++
		case ".pem":
			if all, err := cert.Decode(data); err != nil || path == tr.out && len(all) != tr.size {
				return fmt.Errorf("%s is not whole: %d certificates, %w", path, len(all), err)
			}
		}
		return nil
	}))
	return certificates, temporary
}

// audit checks the store, and that it has all that was handed out. It returns
// the number of meters' certificates in it.
func (tr *trial) audit() int {
	tr.t.Helper()
	var stderr strings.Builder
	if run(tr.t.Context(), []string{"store", "check", "--dir", tr.pki}, nil, io.Discard, &stderr) != 0 {
		tr.t.Fatalf("store check: %s", &stderr)
	}
	pki, stored := catest.Open(tr.t, tr.pki, ca.Options{}), map[string]bool{}
	defer pki.Close()
	for record, err := range pki.List(tr.t.Context(), ca.Query{}) {
		if storetest.Must(tr.t, err); record.Title != nil {
			stored[string(record.Certificate.Raw())] = true
		}
	}
	certificates, _ := tr.output()
	for _, der := range certificates {
		tr.handed[der] = true
	}
	for der := range tr.handed {
		if !stored[der] {
			tr.t.Fatal("a certificate was handed out, but is not in the store")
		}
	}
	return len(stored)
}

// resume audits what a failure left, and that a second run ends with exactly
// one certificate for each request. It returns how many the first had stored.
func (tr *trial) resume() (before int) {
	tr.t.Helper()
	before = tr.audit()
	if status, stderr := tr.run(tr.t.Context()); status != 0 {
		tr.t.Fatalf("the second run ends with status %d: %s", status, stderr)
	}
	certificates, temporary := tr.output()
	if stored := tr.audit(); stored != tr.size || len(tr.handed) != tr.size || len(certificates) != tr.size || temporary != 0 {
		tr.t.Fatalf("for %d requests: %d stored, %d handed out, %d in the output, %d temporary files", tr.size, stored, len(tr.handed), len(certificates), temporary)
	}
	return before
}

// mustStop checks a run that met a fault.
func (tr *trial) mustStop(status int, stderr, cause string) {
	tr.t.Helper()
	if status != 2 || !strings.Contains(stderr, cause) {
		tr.t.Fatalf("status %d, want 2 and %q in: %s", status, cause, stderr)
	}
	if _, temporary := tr.output(); temporary != 0 {
		tr.t.Fatalf("%d temporary files are left", temporary)
	}
}

// startWriting starts a batch, and returns once its first commit has begun:
// before that a kill proves little.
func (tr *trial) startWriting() (process *os.Process, ended <-chan error) {
	size := func() int64 {
		info, err := os.Stat(filepath.Join(tr.pki, "store.db"))
		storetest.Must(tr.t, err)
		return info.Size()
	}
	before, cmd, done := size(), tr.process(), make(chan error, 1)
	storetest.Must(tr.t, cmd.Start())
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
	threeCommits := newShift(t, 2500)
	for _, c := range []struct {
		shift
		out string
	}{{threeCommits, "out.pem"}, {threeCommits, "-"}, {newShift(t, 300), "certs"}} {
		_, ended := c.trial(t, c.out).startWriting()
		start := time.Now()
		storetest.Must(t, <-ended)
		whole := time.Since(start)
		for round := range rounds {
			delay := time.Duration((float64(round) + random.Float64()) / float64(rounds) * float64(whole))
			// A kill that comes too late proves nothing, so it is tried again earlier.
			for attempt := 1; !c.trial(t, c.out).killAndResume(delay); attempt++ {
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
func (tr *trial) killAndResume(delay time.Duration) (interrupted bool) {
	process, ended := tr.startWriting()
	time.Sleep(delay)
	errKill := process.Kill()
	if err := <-ended; err == nil {
		return false
	} else if errKill != nil {
		tr.t.Fatalf("the batch has failed by itself: %v", err)
	}
	handed, temporary := tr.output()
	stored := tr.resume()
	tr.t.Logf("--out %s: killed with %d of %d stored and %d handed out", filepath.Base(tr.out), stored, tr.size, len(handed))
	return len(handed) < tr.size || temporary > 0
}

func TestBatchSurvivesEachFailedWriteOfTheStore(t *testing.T) {
	s := newShift(t, 3)
	for name, arm := range map[string]func(*storetest.Faults, int, error){
		"once":        (*storetest.Faults).FailOnce,
		"full disk":   (*storetest.Faults).FailFrom,
		"lost answer": (*storetest.Faults).LoseAnswer,
	} {
		for n := 1; ; n++ {
			tr := s.trial(t, "-")
			faults := storetest.Inject(t, tr.pki)
			arm(faults, n, syscall.ENOSPC)
			status, stderr := tr.run(t.Context())
			if !faults.Disarm() {
				if n == 1 || status != 0 {
					t.Fatalf("%s: status %d after %d steps: %s", name, status, n-1, stderr)
				}
				break
			}
			tr.mustStop(status, stderr, syscall.ENOSPC.Error())
			tr.resume()
		}
	}
}

func TestBatchSurvivesEachFailedWriteOfItsOutput(t *testing.T) {
	s := newShift(t, 2)
	for _, out := range []string{"out.pem", "certs"} {
		for _, diskStaysFull := range []bool{false, true} {
			for n := int32(1); ; n++ {
				tr := s.trial(t, out)
				var steps atomic.Int32
				restore := durable.SetFault(func(durable.Op, string) error {
					if step := steps.Add(1); step == n || diskStaysFull && step > n {
						return syscall.ENOSPC
					}
					return nil
				})
				status, stderr := tr.run(t.Context())
				if restore(); steps.Load() < n {
					if n < 10 || status != 0 {
						t.Fatalf("status %d after %d steps: %s", status, n-1, stderr)
					}
					break
				}
				tr.mustStop(status, stderr, syscall.ENOSPC.Error())
				tr.resume()
			}
		}
	}
}

// Here the system itself refuses, in the middle of a write and of a later commit.
func TestBatchSurvivesAStoreThatCannotGrow(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no limit on the size of a process's files")
	}
	s := newShift(t, 1200)
	for _, blocks := range []int{100, 2500} { // of 512 bytes
		tr := s.trial(t, "-")
		cmd := tr.process(testenv.Program(t, "sh"), "-c", fmt.Sprintf(`ulimit -f %d; exec "$@"`, blocks), "sh")
		var stderr strings.Builder
		cmd.Stderr = &stderr
		if err := cmd.Run(); err != nil {
			tr.mustStop(cmd.ProcessState.ExitCode(), stderr.String(), "file too large")
		} else if blocks == 100 {
			t.Fatal("the limit had no effect")
		}
		t.Logf("%d blocks: %d of %d stored", blocks, tr.resume(), s.size)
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
	tr := newShift(t, 3000).trial(t, "out.pem")
	args := tr.args()
	args[1] = "-"
	// The first row fails, and its message is the cue. The input never ends.
	endless, hangUp := io.Pipe()
	defer hangUp.Close()
	stdin := io.MultiReader(strings.NewReader("-----BEGIN X-----\n!\n-----END X-----\n"), bytes.NewReader(testenv.ReadFile(t, tr.path)), endless)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	stderr := &lineWatcher{seen: interrupt}

	tr.mustStop(run(ctx, args, stdin, io.Discard, stderr), stderr.String(), "interrupted\nhint: run the same command again")
	report := string(testenv.ReadFile(t, filepath.Join(tr.dir, "report.csv")))
	if _, err := os.Stat(tr.out); err == nil || !strings.Contains(report, ",stopped,") {
		t.Errorf("there is a bundle, or the report does not say that it is partial")
	}
	if reported, stored := strings.Count(report, ",issued,"), tr.resume(); reported == 0 || reported > stored {
		t.Errorf("%d certificates were reported, and %d stored", reported, stored)
	}
}

func TestTwoBatchesAtOnceIssueEachCertificateOnce(t *testing.T) {
	tr := newShift(t, 1200).trial(t, "out.pem")
	first, second := tr.process(), tr.process()
	first.Stdout, second.Stdout = nil, nil
	storetest.Must(t, first.Start())
	errSecond := second.Run()
	storetest.Must(t, first.Wait())
	storetest.Must(t, errSecond)
	tr.resume()
}
