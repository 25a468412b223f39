package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/internal/test/scripttest"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"dlmscad": main})
}

// buildDlmsca puts dlmsca beside the dlmscad that testscript has on the PATH.
var buildDlmsca = sync.OnceValue(func() error {
	dlmscad, err := exec.LookPath("dlmscad")
	if err != nil {
		return err
	}
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s", "-o", filepath.Dir(dlmscad), "../dlmsca").CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	return nil
})

// TestScripts runs testdata/script. Beyond the commands of package scripttest:
//
//	serve [FLAGS...]  start dlmscad serve on a free port, and set $URL
//	halt              interrupt it, and leave its log in server.log
func TestScripts(t *testing.T) {
	t.Parallel()
	servertest.Check(t, buildDlmsca())
	params := scripttest.Params(t, filepath.Join("testdata", "script"))
	setup := params.Setup
	params.Setup = func(env *testscript.Env) error {
		env.Setenv("STEPPATH", filepath.Join(env.WorkDir, "step"))
		env.Values[processKey{}] = &process{}
		return setup(env)
	}
	params.Cmds["serve"] = func(ts *testscript.TestScript, _ bool, args []string) {
		p := ts.Value(processKey{}).(*process)
		ts.Check(p.start(ts.MkAbs("."), args...))
		ts.Defer(p.kill)
		ts.Setenv("URL", p.url)
	}
	params.Cmds["halt"] = func(ts *testscript.TestScript, _ bool, _ []string) {
		p := ts.Value(processKey{}).(*process)
		ts.Check(p.interrupt())
		ts.Check(os.WriteFile(ts.MkAbs("server.log"), []byte(p.log.String()), 0o600))
	}
	testscript.Run(t, params)
}

type processKey struct{}

// A process is a running dlmscad serve.
type process struct {
	cmd   *exec.Cmd
	url   string
	log   strings.Builder // complete once ended is closed
	ended chan struct{}
}

func (p *process) start(dir string, args ...string) error {
	*p = process{cmd: exec.Command("dlmscad", append([]string{"serve", "--listen", "127.0.0.1:0"}, args...)...), ended: make(chan struct{})}
	p.cmd.Dir, p.cmd.Env = dir, append(os.Environ(), "DLMSCA_DIR=pki", "DLMSCA_PASSPHRASE=", "DLMSCA_NO_PROMPT=1")
	stderr, err := p.cmd.StderrPipe()
	if err = errors.Join(err, p.cmd.Start()); err != nil {
		return err
	}
	for lines := bufio.NewReader(io.TeeReader(stderr, &p.log)); ; {
		line, err := lines.ReadBytes('\n')
		if err != nil {
			close(p.ended)
			return fmt.Errorf("the server has ended: %w\n%s", p.cmd.Wait(), &p.log)
		}
		var entry struct{ Msg, Address string }
		if json.Unmarshal(line, &entry) == nil && entry.Msg == "listening" {
			p.url = "https://" + entry.Address
			go func() {
				defer close(p.ended)
				_, _ = io.Copy(io.Discard, lines) // ends with the process
			}()
			return nil
		}
	}
}

func (p *process) interrupt() error {
	if runtime.GOOS == "windows" { // which cannot send the signal
		p.kill()
		return nil
	}
	if err := p.cmd.Process.Signal(os.Interrupt); err != nil {
		return err
	}
	<-p.ended
	return p.cmd.Wait()
}

// kill does no harm to a process that has ended.
func (p *process) kill() {
	_ = p.cmd.Process.Kill()
	<-p.ended
	_ = p.cmd.Wait()
}

func startProcess(t *testing.T, args ...string) *process {
	t.Helper()
	p := &process{}
	servertest.Check(t, p.start(t.TempDir(), args...))
	t.Cleanup(p.kill)
	return p
}
