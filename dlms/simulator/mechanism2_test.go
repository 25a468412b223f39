package simulator

import (
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
)

func TestMechanism2IsOnlyUsedByName(t *testing.T) {
	for _, protection := range []string{"none", "authenticated,encrypted"} {
		r := newFixture(t, dlms.Suite0, "mechanism: aes-ecb\nprotection: "+protection).start()
		r.exercise()
		r.client.Secrets.HLSSecret = []byte("wrong")
		r.refused(r.readTitle(t.Context()), "authenticate by aes-ecb", "the hls_secret differs")
	}
	r := newFixture(t, dlms.Suite0, "").start()
	r.client.Model.Mechanism = new(dlms.HLSAESECB)
	r.refused(r.readTitle(t.Context()), "mechanism not recognised", "may not use the mechanism aes-ecb")
}
