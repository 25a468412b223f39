package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
)

func TestWildcards(t *testing.T) {
	t.Chdir(t.TempDir())
	err := os.CopyFS(".", fstest.MapFS{
		"a.pem": {}, "B.PEM": {}, "-x.pem": {}, ".hidden.pem": {}, "a.pem.old": {}, "[1].csr": {}, "1.csr": {},
		"line1/m.crl": {}, "line2/m.crl": {}, "line2/n.crl": {},
	})
	if err != nil {
		t.Fatal(err)
	}
	for line, want := range map[string]string{
		"lint *.pem --json": "lint ./-x.pem B.PEM a.pem --json",
		"?.pem [1].*":       "B.PEM a.pem [1].csr",
		"line?/*.crl":       "line1/m.crl line2/m.crl line2/n.crl",
		"*/n.crl l*/":       "line2/n.crl line1/ line2/",
		"*.der - --name=* -* serial:COM3?baud=300": "*.der - --name=* -* serial:COM3?baud=300",
	} {
		got := strings.Join(expand(strings.Fields(filepath.FromSlash(line))), " ")
		if filepath.ToSlash(got) != want {
			t.Errorf("%s gives %s, want %s", line, got, want)
		}
	}
}
