package dlms

import (
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

func countersIn(dir string) *reservedCounters {
	return &reservedCounters{counters: OpenCounters(dir), key: []byte("a key that meters share"), sender: systitle.Title{1}}
}

func wantCounter(t *testing.T, l *reservedCounters, want uint32) {
	t.Helper()
	if got, err := l.Next(); got != want || err != nil {
		t.Fatalf("got counter %d, %v; want %d", got, err, want)
	}
}

// TestCountersAcrossProcesses runs itself as three processes of four goroutines.
func TestCountersAcrossProcesses(t *testing.T) {
	const processes, goroutines, each = 3, 4, 3 * countersPerWrite
	var group sync.WaitGroup
	if dir := os.Getenv("DLMSCA_TEST_COUNTERS"); dir != "" {
		for range goroutines {
			group.Go(func() {
				l := countersIn(dir)
				for range each {
					n, err := l.Next()
					fmt.Println("counter", n, err)
				}
			})
		}
		group.Wait()
		return
	}
	dir, outputs := filepath.Join(t.TempDir(), "new"), make([]string, processes)
	for i := range outputs {
		group.Go(func() {
			cmd := exec.Command(os.Args[0], "-test.run=^TestCountersAcrossProcesses$")
			cmd.Env = append(os.Environ(), "DLMSCA_TEST_COUNTERS="+dir)
			out, _ := cmd.Output()
			outputs[i] = string(out)
		})
	}
	group.Wait()
	distinct := map[string]bool{}
	for line := range strings.Lines(strings.Join(outputs, "")) {
		if strings.HasSuffix(line, "<nil>\n") {
			distinct[line] = true
		}
	}
	if want := processes * goroutines * each; len(distinct) != want {
		t.Errorf("%d distinct counters, want %d", len(distinct), want)
	}
}

func TestCountersRiseAndNeverFall(t *testing.T) {
	dir := t.TempDir()
	l := countersIn(dir)
	for _, step := range []struct{ lowest, want uint32 }{{101, 101}, {5, 101 + countersPerWrite}, {1000, 1000}} {
		if err := l.reserveFrom(step.lowest, 1000); err != nil {
			t.Fatal(err)
		}
		wantCounter(t, l, step.want)
	}
	err := l.reserveFrom(5000, 1000)
	if testenv.WantError(t, err, "5000", "above the recorded 1064"); !strings.Contains(cli.Hint(err), "--max-counter-jump 3936") {
		t.Errorf("hint: %s", cli.Hint(err))
	}
	wantCounter(t, countersIn(dir), 1064) // the refusal changed nothing

	otherKey, otherTitle := countersIn(dir), countersIn(dir)
	otherKey.key, otherTitle.sender = []byte("another"), systitle.Title{2}
	wantCounter(t, otherKey, 1)
	wantCounter(t, otherTitle, 1)

	if err := l.reserveFrom(math.MaxUint32-1, math.MaxUint32); err != nil {
		t.Fatal(err)
	}
	wantCounter(t, l, math.MaxUint32-1)
	if _, err := l.Next(); !errors.Is(err, security.ErrExhausted) {
		t.Errorf("past the maximum: %v", err)
	}
}

func TestNoCounterBeforeItIsOnDisk(t *testing.T) {
	for _, failing := range []durable.Op{durable.OpMkdir, durable.OpCreate, durable.OpWrite, durable.OpSync, durable.OpRename, durable.OpSyncDir} {
		dir := t.TempDir()
		restore := durable.SetFault(func(op durable.Op, path string) error {
			if op == failing && strings.HasPrefix(path, dir) {
				return errors.New("the disk is full")
			}
			return nil
		})
		l := countersIn(dir)
		for range 2 {
			_, err := l.Next()
			testenv.WantError(t, err, "recording the invocation counter", "the disk is full")
		}
		restore()
	}
}

func TestDamagedCountersAreRefused(t *testing.T) {
	dir := t.TempDir()
	wantCounter(t, countersIn(dir), 1)
	files, _ := filepath.Glob(filepath.Join(dir, "*", "0100*"))
	good := testenv.ReadFile(t, files[0])
	for i := range good {
		flipped := []byte(string(good))
		flipped[i] ^= 2
		for _, bad := range [][]byte{good[:i], flipped} {
			if err := os.WriteFile(files[0], bad, 0o600); err != nil {
				t.Fatal(err)
			}
			_, err := countersIn(dir).Next()
			testenv.WantError(t, err, files[0], "damaged")
		}
	}
}
