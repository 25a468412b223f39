package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dlmsca/dlmsca/keys"
)

// A bench is what every benchmark works with.
type bench struct {
	ctx      context.Context
	out      io.Writer
	requests int
	rounds   int
	million  int
	shipped  int
	released string // the path of an earlier dlmsca program, or ""

	root  string            // removed at the end
	built map[string]string // programs, by name
}

func (b *bench) makeRoot(parent string) error {
	dir, err := os.MkdirTemp(parent, "dlmsca-bench-")
	if err != nil {
		return err
	}
	b.root, err = filepath.Abs(dir)
	return err
}

// folder makes a new, empty folder.
func (b *bench) folder() (string, error) { return os.MkdirTemp(b.root, "") }

// program builds cmd/NAME once, and returns its path.
func (b *bench) program(name string) (string, error) {
	if b.built[name] == "" {
		path := filepath.Join(b.root, name+".exe") // a name that every system runs
		if _, err := b.run(b.command("", "go", "build", "-o", path, "github.com/dlmsca/dlmsca/cmd/"+name)); err != nil {
			return "", err
		}
		b.built[name] = path
	}
	return b.built[name], nil
}

// command prepares a program to run in dir. It removes the DLMSCA_ variables, so
// that the program cannot use the user's own PKI.
func (b *bench) command(dir, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(b.ctx, program, args...)
	cmd.Dir = dir
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "DLMSCA_") })
	return cmd
}

// A run is a process that has exited successfully.
type run struct {
	wall, cpu      time.Duration
	stdout, stderr []byte
}

func (b *bench) run(cmd *exec.Cmd) (run, error) {
	var stdout, stderr bytes.Buffer
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	start := time.Now()
	if err := cmd.Run(); err != nil {
		return run{}, fmt.Errorf("%.200s: %w\n%s", cmd, err, stderr.Bytes()[max(0, stderr.Len()-1000):])
	}
	return run{time.Since(start), cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), stdout.Bytes(), stderr.Bytes()}, nil
}

// dlmsca runs the command line in dir.
func (b *bench) dlmsca(dir string, args ...string) (run, error) {
	program, err := b.program("dlmsca")
	if err != nil {
		return run{}, err
	}
	return b.run(b.command(dir, program, args...))
}

// newPKI returns a new folder with a PKI in it, under "pki".
func (b *bench) newPKI(suite keys.Suite) (string, error) {
	program, err := b.program("dlmsca")
	if err != nil {
		return "", err
	}
	return b.newPKIOf(program, suite)
}

// newPKIOf is newPKI with a given dlmsca program.
func (b *bench) newPKIOf(program string, suite keys.Suite) (string, error) {
	dir, err := b.folder()
	if err == nil {
		_, err = b.run(b.command(dir, program, "init", "--name", "Bench", "--suite", strconv.Itoa(int(suite)), "--no-passphrase"))
	}
	return dir, err
}

// onAllCores calls f with 0 to n-1, and returns how long that took.
func (b *bench) onAllCores(n int, f func(i int) error) (time.Duration, error) {
	g, ctx := errgroup.WithContext(b.ctx)
	start := time.Now()
	cores := runtime.GOMAXPROCS(0)
	for core := range cores {
		g.Go(func() error {
			for i := core; i < n; i += cores {
				if err := ctx.Err(); err != nil {
					return err
				}
				if err := f(i); err != nil {
					return err
				}
			}
			return nil
		})
	}
	err := g.Wait()
	return time.Since(start), err
}

// alternate runs the contenders one after another, b.rounds times over, so that
// changes in the machine's speed affect all alike. It returns the median of each.
func (b *bench) alternate(contenders ...func() (float64, error)) ([]float64, error) {
	samples := make([][]float64, len(contenders))
	for range b.rounds {
		for i, measure := range contenders {
			sample, err := measure()
			if err != nil {
				return nil, err
			}
			samples[i] = append(samples[i], sample)
		}
	}
	medians := make([]float64, len(samples))
	for i := range samples {
		medians[i] = median(samples[i])
	}
	return medians, nil
}

func median[T cmp.Ordered](samples []T) T {
	return slices.Sorted(slices.Values(samples))[len(samples)/2]
}

func rate(n int, d time.Duration) float64 { return float64(n) / d.Seconds() }

// table starts a Markdown table.
func (b *bench) table(caption string, header ...string) {
	fmt.Fprintf(b.out, "\n%s\n\n", caption)
	b.row(header...)
	fmt.Fprintf(b.out, "|---|%s\n", strings.Repeat("--:|", len(header)-1))
}

func (b *bench) row(cells ...string) { fmt.Fprintf(b.out, "| %s |\n", strings.Join(cells, " | ")) }

// number writes a whole number with thousands separators.
func number[T int | float64](x T) string {
	s := fmt.Sprintf("%.0f", float64(x))
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

func times(a, b float64) string { return fmt.Sprintf("%.2f×", a/b) }
func share(a, b float64) string { return fmt.Sprintf("%.0f%%", 100*a/b) }

// processor names the processor where Linux tells it.
func processor() string {
	info, _ := os.ReadFile("/proc/cpuinfo")
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		return " of " + string(m[1])
	}
	return ""
}
