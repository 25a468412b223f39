package main

import (
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestDLMSSecurityGuide(t *testing.T) {
	t.Parallel()
	testscript.Run(t, guide(t, "dlms-security", "", "stdout '^3 APDUs: 3 verified'"))
}
