// Package scripttest sets up the testscript files that test the commands.
//
// Beyond testscript's own commands and the program under test, a script has:
//
//	status N PROGRAM ARGS...  run a program, which must exit with status N
//	needs WHAT...             skip, or fail under DLMSCA_TEST_ALL=1, without a
//	                          program, "corpus" ($CORPUS) or "gost-engine"
//	                          (which openssl then loads)
//	capture VAR REGEXP        set $VAR to the first group in the last stdout
//
// $TESTDATA is the repository's testdata folder.
package scripttest

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// Params returns the settings for the scripts in dir. The test's package must
// lie two levels below the repository's root.
func Params(t *testing.T, dir string) testscript.Params {
	testdata, err := filepath.Abs(filepath.Join("..", "..", "testdata"))
	if err != nil {
		t.Fatal(err)
	}
	return testscript.Params{
		Dir: dir,
		Setup: func(env *testscript.Env) error {
			env.Setenv("CORPUS", os.Getenv("DLMSCA_CORPUS"))
			env.Setenv("TESTDATA", testdata)
			// No script may reach the terminal of whoever runs the tests.
			env.Setenv("DLMSCA_NO_PROMPT", "1")
			env.Values[testKey{}] = env.T()
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"status":  command(2, status),
			"needs":   command(1, needs),
			"capture": command(2, capture),
		},
	}
}

type testKey struct{}

// command returns a script command that needs at least minArgs arguments and cannot
// be negated.
func command(minArgs int, run func(*testscript.TestScript, []string)) func(*testscript.TestScript, bool, []string) {
	return func(ts *testscript.TestScript, negated bool, args []string) {
		if negated || len(args) < minArgs {
			ts.Fatalf("this command needs %d arguments or more, and cannot be negated", minArgs)
		}
		run(ts, args)
	}
}

func status(ts *testscript.TestScript, args []string) {
	got := 0
	var exit *exec.ExitError
	if err := ts.Exec(args[1], args[2:]...); errors.As(err, &exit) {
		got = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(got) != args[0] {
		ts.Fatalf("exit status %d, want %s", got, args[0])
	}
}

func needs(ts *testscript.TestScript, args []string) {
	t, ok := ts.Value(testKey{}).(testing.TB)
	if !ok {
		ts.Fatalf("the script does not run under package testing")
	}
	for _, what := range args {
		switch what {
		case "corpus":
			testenv.Corpus(t)
		case "gost-engine":
			ts.Setenv("OPENSSL_CONF", filepath.Join(testenv.OpenSSL(t).Dir, "openssl.cnf"))
		default:
			testenv.Program(t, what)
		}
	}
}

func capture(ts *testscript.TestScript, args []string) {
	pattern, err := regexp.Compile("(?m)" + args[1])
	ts.Check(err)
	match := pattern.FindStringSubmatch(ts.ReadFile("stdout"))
	if len(match) < 2 {
		ts.Fatalf("no group of %q matches the standard output", args[1])
	}
	ts.Setenv(args[0], match[1])
}
