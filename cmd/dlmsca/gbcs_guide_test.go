package main

import (
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestGBCSGuide(t *testing.T) {
	t.Parallel()
	testscript.Run(t, guide(t, "gbcs", "needs openssl", "stdout 'CSR +for this device'\nstderr 'with the originator counter 1003'"))
}
