package main

import (
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestVaultAndShipmentManuals(t *testing.T) {
	t.Parallel()
	testscript.Run(t, guide(t, "vault", "", "stdout 'passed the check: 2 meters'\ngrep '^4D4D4D0000BC614E,2026-07,000102030405060708090A0B0C0D0E0F,D0' lot.csv"))
	testscript.Run(t, guide(t, "shipment", "", "stdout '1 meter added'\nstdout 'acme-sub +4D4D4D0000BC614E'"))
}
