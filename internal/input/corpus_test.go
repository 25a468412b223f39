package input

import (
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestCorpus(t *testing.T) {
	for pattern, kind := range map[string]Kind{
		"gurux/*.csr.*":  Request,
		"smki/*.csr.der": Request,
		"smki/[^c]*.der": Certificate,
		"pkits/*/*.crt":  Certificate,
		"pkits/*/*.crl":  CRL,
	} {
		for _, file := range testenv.CorpusFiles(t, pattern) {
			if _, err := One(testenv.ReadFile(t, file), kind); err != nil {
				t.Errorf("%s: %v", file, err)
			}
		}
	}
	for _, file := range testenv.CorpusFiles(t, "gost/*/*.pem") {
		if _, err := Decode(testenv.ReadFile(t, file)); err != nil {
			t.Errorf("%s: %v", file, err)
		}
	}
}
