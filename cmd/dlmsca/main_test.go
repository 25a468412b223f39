package main

import (
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/dlmsca/dlmsca/internal/test/scripttest"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"dlmsca": main})
}

// TestScripts runs testdata/script; package scripttest lists the commands that
// the scripts have beyond testscript's own.
func TestScripts(t *testing.T) {
	testscript.Run(t, scripttest.Params(t, filepath.Join("testdata", "script")))
}
