package cert_test

import (
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestSerialsAsOtherToolsPrintThem(t *testing.T) {
	for _, typed := range []string{"\u200e10 01", "10\u00a001", "10-01", "serial=1001", "Serial Number: 4097 (0x1001)", "4097 (0x1001)", "00:10:01"} {
		serial, err := cert.ParseSerial(typed)
		if err != nil || serial.String() != "1001" {
			t.Errorf("%q is %v, %v", typed, serial, err)
		}
	}
	for _, typed := range []string{"2026-12-01", "1001-1005", "10\n01", "1001\t1002", "serial="} {
		_, err := cert.ParseSerial(typed)
		testenv.WantError(t, err, "not a serial number in hex")
	}
}
