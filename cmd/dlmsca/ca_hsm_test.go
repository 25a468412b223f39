//go:build cgo

package main

import (
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/scripttest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestHSM(t *testing.T) {
	t.Parallel()
	module := testenv.SoftHSMModule(t)
	runWith(t, scripttest.Params(t, filepath.Join("testdata", "hsm")), "MODULE", module)
	runWith(t, guide(t, "hsm", "", "! exists pki/keys\nstdout 'sub-2 \\* +active .* hsm'"), "MODULE", module)
}
