package main

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/dlmsca/dlmsca/internal/test/scripttest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// runWith runs scripts with one more variable.
func runWith(t *testing.T, params testscript.Params, name, value string) {
	setup := params.Setup
	params.Setup = func(env *testscript.Env) error {
		env.Setenv(name, value)
		return setup(env)
	}
	testscript.Run(t, params)
}

// TestInEachSuite runs testdata/suites with each $SUITE.
func TestInEachSuite(t *testing.T) {
	t.Parallel()
	for _, suite := range []string{"p256", "p384", "gost"} {
		t.Run(suite, func(t *testing.T) {
			t.Parallel()
			runWith(t, scripttest.Params(t, filepath.Join("testdata", "suites")), "SUITE", suite)
		})
	}
}

// guide returns a folder with one script, which runs a page's sh blocks as
// printed, after some lines of its own.
func guide(t *testing.T, page, prologue, epilogue string) testscript.Params {
	script := prologue + "\nneeds sh\nexec sh -ex guide.sh\n" + epilogue + "\n-- guide.sh --\n"
	text := testenv.ReadFile(t, filepath.Join("..", "..", "docs", page+".md"))
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(text, -1) {
		script += string(block[1])
	}
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, page+".txtar"), []byte(script), 0o600); err != nil {
		t.Fatal(err)
	}
	return scripttest.Params(t, dir)
}

func TestOperatorsGuides(t *testing.T) {
	t.Parallel()
	testscript.Run(t, guide(t, "operators", "", "stdout 'old.pem: valid'\nstdout 'new.pem: valid'\nstderr 'renewed 1, refused 0'"))
	testscript.Run(t, guide(t, "adoption", "needs openssl", "stderr 'imported 2 certificates, 1 of them revoked'"))
	testscript.Run(t, guide(t, "revocation", "", "stderr 'dry run: 2 would be revoked'\nstderr 'CRL 1 of CA \"sub\": 2 revoked'"))
	testscript.Run(t, guide(t, "fleet", "", "exists fleet.csv lot.p7b\nstdout 'would revoke'"))
	testscript.Run(t, guide(t, "export", "", "exists client.p12 gurux/Keys/D4D4D4D0000000001.pem"))
}
