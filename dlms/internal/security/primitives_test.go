package security

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

func wantBytes(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Errorf("%s:\n got %X\nwant %X", what, got, want)
	}
}

const counting = "000102030405060708090A0B0C0D0E0F101112131415161718191A1B1C1D1E1F"

func TestRFC3394(t *testing.T) {
	kek, key := testenv.Hex(t, counting), testenv.Hex(t, "00112233445566778899AABBCCDDEEFF000102030405060708090A0B0C0D0E0F")
	for _, c := range []struct {
		section  string
		kek, key int
		wrapped  string
	}{
		{"4.1", 16, 16, "1FA68B0A8112B447 AEF34BD8FB5A7B82 9D3E862371D2CFE5"},
		{"4.2", 24, 16, "96778B25AE6CA435 F92B5B97C050AED2 468AB8A17AD84E5D"},
		{"4.3", 32, 16, "64E8C3F9CE0F5BA2 63E9777905818A2A 93C8191E7D6E8AE7"},
		{"4.4", 24, 24, "031D33264E15D332 68F24EC260743EDC E1C6C7DDEE725A93 6BA814915C6762D2"},
		{"4.5", 32, 24, "A8F9BC1612C68B3F F6E6F4FBE30E71E4 769C8B80A32CB895 8CD5D17D6B254DA1"},
		{"4.6", 32, 32, "28C9F404C4B810F4 CBCCB35CFB87F826 3F5786E2D80ED326 CBC7F0E71A99F43B FB988B9B7A02DD21"},
	} {
		wantBytes(t, c.section, aesWrap(kek[:c.kek], key[:c.key]), testenv.Hex(t, c.wrapped))
		unwrapped, _ := aesUnwrap(kek[:c.kek], testenv.Hex(t, c.wrapped))
		wantBytes(t, c.section, unwrapped, key[:c.key])
	}
}

func TestKDFTreeOfRFC7836(t *testing.T) {
	wantBytes(t, "appendix B, example 10",
		kdfTree(testenv.Hex(t, counting), testenv.Hex(t, "26bdb878"), testenv.Hex(t, "af21434145656378"), 64),
		testenv.Hex(t, "22b6837845c6bef65ea71672b265831086d3c76aebe6dae91cad51d83f79d16b 074c9330599d7f8d712fca54392f4ddde93751206b3584c8f43f9e6dc51531f9"))
}

func seeded() func(n int) []byte {
	source := rand.NewChaCha8([32]byte{})
	return func(n int) []byte {
		b := make([]byte, n)
		_, _ = source.Read(b)
		return b
	}
}

func opensslMAC(o *testenv.Tool, key []byte, parts ...[]byte) []byte {
	return o.Run("dgst", "-binary", "-mac", "kuznyechik-mac", "-macopt", "hexkey:"+hex.EncodeToString(key), o.Write("message", slices.Concat(parts...)))
}

func TestKuznyechikModesAgreeWithOpenSSL(t *testing.T) {
	o, random := testenv.OpenSSL(t), seeded()
	// 4200 bytes take the counter past its lowest byte.
	for _, size := range []int{1, 3, 15, 16, 17, 19, 32, 35, 333, 4200} {
		key, plain := random(64), random(size)
		c := Cipher{Header: Header{NewControl(Suite8, Authenticated|Encrypted), binary.BigEndian.Uint32(random(4))}, Sender: systitle.Title(random(8)), Key: key}
		iv := newNonce(c.Sender, c.Counter)
		// The engine's counter mode has a shorter IV, so it encrypts the blocks.
		var blocks []byte
		for i := uint32(0); len(blocks) < size; i++ {
			blocks = binary.BigEndian.AppendUint32(append(blocks, iv[:]...), i)
		}
		text := o.Run("enc", "-kuznyechik-ecb", "-nopad", "-K", hex.EncodeToString(key[:32]), "-in", o.Write("blocks", blocks))[:size]
		for i := range text {
			text[i] ^= plain[i]
		}
		wantBytes(t, strconv.Itoa(size)+" bytes", must(c.Seal(plain)), slices.Concat(text, opensslMAC(o, key[32:], iv[:], []byte{0x38}, text)[:TagSize]))

		c.Control, c.Counter = NewControl(Suite8, Encrypted), 0
		wantBytes(t, "counter mode", must(c.Seal(plain)),
			o.Run("enc", "-kuznyechik-ctr", "-K", hex.EncodeToString(key[:32]), "-iv", c.Sender.String(), "-in", o.Write("plain", plain)))
	}
}

func TestKeyWrapAgreesWithOpenSSL(t *testing.T) {
	o, random := testenv.NewTool(t, "openssl"), seeded()
	for suite, name := range map[Suite]string{Suite1: "-id-aes128-wrap", Suite2: "-id-aes256-wrap"} {
		p, key := &Party{Suite: suite, Secrets: Secrets{KEK: random(suite.KeySize())}}, random(suite.KeySize())
		wantBytes(t, name, must(p.WrapKey(key)),
			o.Run("enc", name, "-K", hex.EncodeToString(p.Secrets.KEK), "-iv", "A6A6A6A6A6A6A6A6", "-in", o.Write("key", key)))
	}
}

// No standard prints an agreement in suite 2, nor C(0e,2s) in suite 9. Here
// OpenSSL does each step, on inputs that the test lays out by itself.
func TestStaticAgreementAgreesWithOpenSSL(t *testing.T) {
	o, random := testenv.OpenSSL(t), seeded()
	for _, suite := range []Suite{Suite1, Suite2, Suite9, Suite9, Suite9} {
		curve := must(suite.Curve())
		own, peer := must(keys.NewPrivateKey(curve, random(curve.Size()))), sectest.Key(t, curve).Public()
		m := Message{Originator: systitle.Title(random(8)), Recipient: systitle.Title(random(8)), TransactionID: random(8)}
		derive := []string{"pkeyutl", "-derive", "-inkey", o.Write("own.pem", must(own.PEM(nil))), "-peerform", "DER", "-peerkey", o.Write("peer.der", peer.Marshal())}
		var want, wantData []byte
		if suite == Suite9 {
			// The engine takes a UKM of 8 bytes: the low half of r_U.
			secret := o.Run(append(derive, "-pkeyopt", "ukmhex:"+hex.EncodeToString(m.TransactionID))...)
			m.TransactionID = append(m.TransactionID, make([]byte, 8)...)
			for i := range byte(3) {
				block := slices.Concat([]byte{i + 1}, testenv.Hex(t, "60857406080304 00"), m.Originator[:], m.Recipient[:], []byte{3, 0})
				want = append(want, o.Run("dgst", "-binary", "-md_gost12_256", "-mac", "hmac", "-macopt", "hexkey:"+hex.EncodeToString(secret), o.Write("block", block))...)
			}
			wantData = opensslMAC(o, want[:32], m.TransactionID, own.Public().Point()[:32], peer.Point()[:32], m.Originator[:], m.Recipient[:])[:TagSize]
			want = want[32:]
		} else {
			digest, id := map[Suite]string{Suite1: "SHA256", Suite2: "SHA384"}[suite], map[Suite]string{Suite1: "00", Suite2: "01"}[suite]
			info := "608574050803" + id + m.Originator.String() + "08" + hex.EncodeToString(m.TransactionID) + m.Recipient.String()
			want = o.Run("kdf", "-binary", "-keylen", strconv.Itoa(suite.KeySize()), "-kdfopt", "digest:"+digest,
				"-kdfopt", "hexkey:"+hex.EncodeToString(o.Run(derive...)), "-kdfopt", "hexinfo:"+info, "SSKDF")
		}
		p := &Party{Suite: suite, Title: m.Originator, Ring: KeyRing{[]*keys.PrivateKey{own}, []Certified{{m.Recipient, KeyAgreement, peer}}}}
		key, data, err := p.SendKey(Static, m)
		sectest.Check(t, err)
		wantBytes(t, curve.String()+" key", key, want)
		wantBytes(t, curve.String()+" confirmation", data, wantData)
	}
}

// No standard prints these either. The digests are those of "openssl dgst".
func TestHashMechanisms(t *testing.T) {
	o := testenv.NewTool(t, "openssl")
	p := &Party{Title: systitle.Title([]byte("client01")), Secrets: Secrets{HLSSecret: []byte("the-secret")}}
	for m, message := range map[Mechanism]string{
		HLSMD5:    "StoCStoCthe-secret",
		HLSSHA1:   "StoCStoCthe-secret",
		HLSSHA256: "the-secretclient01server01StoCStoCCtoSCtoS",
	} {
		h := must(p.NewHLS(Client, m, systitle.Title([]byte("server01")), []byte("CtoSCtoS"), []byte("StoCStoC")))
		wantBytes(t, m.String(), must(h.Answer()), o.Run("dgst", "-binary", "-"+m.String(), o.Write("message", []byte(message))))
	}
}

func TestAlgorithmIDOfAMasterKey(t *testing.T) {
	for suite, want := range map[Suite]string{Suite1: "60857405080302", Suite2: "60857405080303", Suite9: "60857406080305"} {
		wantBytes(t, "AlgorithmID", suite.algorithmID(true), testenv.Hex(t, want))
	}
}

func BenchmarkSeal(b *testing.B) {
	for _, suite := range []Suite{Suite1, Suite2, Suite9} {
		b.Run("suite"+strconv.Itoa(int(suite)), func(b *testing.B) {
			c, plain := Cipher{Header: Header{Control: NewControl(suite, Authenticated|Encrypted)}, Key: suite.NewKey()}, make([]byte, 512)
			b.SetBytes(int64(len(plain)))
			for b.Loop() {
				must(c.Seal(plain))
			}
		})
	}
}
