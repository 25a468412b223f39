//go:build !cgo

package hsm

import (
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestABuildWithoutCgoSaysSoBeforeItAsksForAPIN(t *testing.T) {
	_, err := new(Tokens).Open(URI{token: "t", object: "k"}, func(string) ([]byte, error) {
		t.Error("asked for a PIN")
		return nil, nil
	})
	testenv.WantError(t, err, "no HSM support")
}
