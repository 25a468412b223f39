package security_test

import (
	"bytes"
	"slices"
	"testing"

	. "github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

func TestMechanism2(t *testing.T) {
	party := Party{Secrets: Secrets{HLSSecret: []byte("12345678")}}
	own := bytes.Repeat([]byte{0xC5}, 16)
	peer := testenv.Hex(t, "0011223344556677")
	want := testenv.Hex(t, "3CE1760A845B8570BB2A2AFE44392D0E")

	client := ok(party.NewHLS(Client, HLSAESECB, systitle.Title{}, own, peer))
	if got := ok(client.Answer()); !bytes.Equal(got, want) {
		t.Errorf("the answer is %X, want %X", got, want)
	}
	testenv.WantError(t, client.Verify(want), "the hls_secret differs")
	server := ok(party.NewHLS(Server, HLSAESECB, systitle.Title{}, peer, own))
	if err := server.Verify(want); err != nil {
		t.Error(err)
	}

	for _, reflected := range [][]byte{slices.Concat(own, peer), slices.Concat(make([]byte, 16), own)} {
		_, err := party.NewHLS(Client, HLSAESECB, systitle.Title{}, own, reflected)
		testenv.WantError(t, err, "an AES block in common")
	}
	party.Secrets.HLSSecret = make([]byte, 17)
	testenv.WantError(t, party.CheckMechanism(HLSAESECB), "takes at most 16")
}
