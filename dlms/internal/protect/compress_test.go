package protect

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/v44"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// sealPacket makes a general-glo-ciphering APDU of suite 1 with the standard library
// alone, as Green Book table 38 describes it. control is 91 or B1.
func sealPacket(t *testing.T, p *security.Party, control byte, packet []byte) []byte {
	block, err := aes.NewCipher(p.Secrets.GUEK)
	sectest.Check(t, err)
	gcm, err := cipher.NewGCMWithTagSize(block, 12)
	sectest.Check(t, err)
	counter := []byte{0, 0, 0, 1}
	iv := slices.Concat(p.Title[:], counter)
	aad := slices.Concat([]byte{control}, p.Secrets.GAK)
	body := gcm.Seal(nil, iv, packet, aad)
	if control == 0x91 {
		body = gcm.Seal(slices.Clone(packet), iv, nil, slices.Concat(aad, packet))
	}
	return axdr.AppendOctets(axdr.AppendOctets([]byte{0xDB}, p.Title[:]), slices.Concat([]byte{control}, counter, body))
}

func TestCompressionFollowsTable38(t *testing.T) {
	plain := []byte("CCCCCCCCCCX") // V.44 appendix II.2
	for control, protection := range map[byte]security.Protection{0x91: authenticated, 0xB1: both} {
		client, meter, _ := parties(t, security.Suite1)
		want := sealPacket(t, client, control, testenv.Hex(t, "860941B003"))
		if got := apply(t, client, "", plain, Layer{Kind: GeneralGloDed, Protection: protection, Compressed: true}); !bytes.Equal(got, want) {
			t.Errorf("got %X, want %X", got, want)
		}
		result, err := Open(meter, fromClient, want)
		if err != nil || !bytes.Equal(result.Plain, plain) || !result.Layers[0].Compressed {
			t.Errorf("opened as %+v (%v)", result, err)
		}
	}
}

func TestCompressionInEachSuiteAndForm(t *testing.T) {
	for _, s := range security.Suites {
		client, meter, _ := parties(t, s)
		for _, l := range slices.Concat(everyLayer(s, both), everyLayer(s, encrypted)) {
			l.Compressed = true
			apdu, err := Apply(client, "", getRequest, l)
			switch {
			case s != security.Suite1 && s != security.Suite2:
				testenv.WantError(t, err, "only suites 1 and 2")
				continue
			case l.Kind == ServiceSpecific || l.Kind == GeneralSigning:
				testenv.WantError(t, err, "needs the form general-glo")
				continue
			}
			sectest.Check(t, err)
			result, err := Open(meter, fromClient, apdu)
			if err != nil || !bytes.Equal(result.Plain, getRequest) || !ReplyLayers(result.Layers)[0].Compressed {
				t.Errorf("suite %d, %+v: opened as %+v (%v)", s, l, result, err)
			}
		}
	}
}

func TestOverheadCoversDataThatDoesNotShrink(t *testing.T) {
	client, _, _ := parties(t, security.Suite1)
	var plain []byte
	for range 20 {
		plain = append(plain, security.Suite1.NewKey()...)
	}
	l := Layer{Kind: GeneralGloDed, Protection: both, Compressed: true}
	if added := len(apply(t, client, "", plain, l)) - len(plain); added != Overhead(security.Suite1, l) {
		t.Errorf("%d bytes were added, and Overhead is %d", added, Overhead(security.Suite1, l))
	}
}

func TestBadCompressedLayers(t *testing.T) {
	client, meter, _ := parties(t, security.Suite1)
	bomb := v44.Compress(make([]byte, MaxSize+1), v44.Default)
	badCodeword := testenv.Hex(t, "C28B01")
	for _, control := range []byte{0x91, 0xB1} {
		for reason, packet := range map[string][]byte{"expands to more than the limit of 1 MiB": bomb, "codeword 5 is not defined": badCodeword, "holds no APDU": {3}} {
			apdu := sealPacket(t, client, control, packet)
			refuses(t, meter, fromClient, apdu, nil, reason)
			apdu[len(apdu)-1] ^= 1
			refuses(t, meter, fromClient, apdu, security.ErrVerify, "the authentication tag is wrong")
		}
	}
	untagged := apply(t, client, "", getRequest, Layer{Kind: GeneralGloDed, Protection: encrypted, Compressed: true})
	untagged[len(untagged)-len(v44.Compress(getRequest, v44.Default))] ^= 1 // the first ordinal becomes an undefined codeword
	refuses(t, meter, fromClient, untagged, security.ErrVerify, "does not decrypt to a V.44 packet")

	meter.Suite = security.Suite0
	refuses(t, meter, fromClient, sealPacket(t, client, 0xB0, []byte{3}), nil, "suite 0 has no V.44 compression")
}

func TestOnlyGuruxCompressesServiceSpecificForms(t *testing.T) {
	client, meter, _ := parties(t, security.Suite1)
	general := sealPacket(t, client, 0xB1, v44.Compress(getRequest, v44.Gurux))
	specific := append([]byte{0xC8}, general[2+len(clientTitle):]...)
	refuses(t, meter, fromClient, specific, nil, "only the dialect gurux allows it")
	result, err := Open(meter, Expect{Peer: clientTitle, Dialect: Gurux}, specific)
	if err != nil || !bytes.Equal(result.Plain, getRequest) || ReplyLayers(result.Layers)[0].Compressed {
		t.Errorf("opened as %+v (%v)", result, err)
	}
}
