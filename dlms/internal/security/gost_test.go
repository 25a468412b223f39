package security_test

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	. "github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/gost/streebog"
	"github.com/dlmsca/dlmsca/keys"
)

func TestR1323565(t *testing.T) {
	runExamples(t, "r-1323565-1-032", map[string]check{
		"A.1": checkGOSTCipher, "A.2": checkKeyExport, "A.3": checkGOSTSignature,
		"A.4.1": checkGOSTEphemeral, "A.4.2": checkGOSTOnePass,
		"A.5.1": checkHLSCMAC, "A.5.2": checkHLSStreebog, "A.5.3": checkHLSGOST,
	})
}

func wantHalves(v sectest.Values, key []byte, first, second string) {
	for name, half := range map[string][]byte{first: key[:32], second: key[32:]} {
		if v.Has(name) {
			v.Want(name, half)
		}
	}
}

func checkGOSTCipher(t *testing.T, v sectest.Values) {
	c := Cipher{Sender: v.Title("system_title"), Key: v.Bytes("K_EM"), AuthKey: []byte("ignored")}
	c.Control, c.Counter = NewControl(Suite8, Encrypted), binary.BigEndian.Uint32(v.Bytes("IC"))
	v.Want("IV", c.Sender[:], v.Bytes("IC"))
	wantHalves(v, c.Key, "K_E", "K_M")
	var plain, body []byte
	if v.Has("plaintext") {
		plain, body = v.Bytes("plaintext"), v.Bytes("ciphertext")
	}
	if v.Has("AAD") {
		c.Control = Control(v.Bytes("AAD")[0])
		if plain == nil {
			plain, body = v.Bytes("AAD")[1:], v.Bytes("AAD")[1:]
		}
		body = append(body, v.Bytes("auth_tag")...)
	}
	if sealed, opened := ok(c.Seal(plain)), ok(c.Open(body)); !slices.Equal(sealed, body) || !slices.Equal(opened, plain) {
		t.Errorf("sealed to %x and opened to %x", sealed, opened)
	}
}

func checkKeyExport(_ *testing.T, v sectest.Values) {
	p := &Party{Suite: Suite8, Title: v.Title("system_title_U"), Secrets: Secrets{KEK: v.Bytes("K_KEK")}, KEKCounter: counter(v.Bytes("IC_KEK"))}
	wantHalves(v, p.Secrets.KEK, "K_KEKE", "K_KEKM")
	wrapped := ok(p.WrapKey(v.Bytes("key")))
	v.Want("IV_KEK", p.Title[:], wrapped[:4])
	v.Want("exp_key", wrapped[4:])
	v.Want("key", ok(p.UnwrapKey(p.Title, wrapped)))
}

// wantSignature checks that a printed signature is the one that the nonce k
// gives: it verifies, and its r is the x of k·P.
func wantSignature(t *testing.T, v sectest.Values, signer *Party, message []byte, name string) {
	t.Helper()
	sectest.Check(t, signer.Verify(signer.Title, message, v.Bytes(name)))
	v.Want(name, v.Private(keys.GOST, "k", "").Public().Point()[:32], v.Bytes(name)[32:])
}

func checkGOSTSignature(t *testing.T, v sectest.Values) {
	p := &Party{Suite: Suite9}
	addKey(p, &Party{}, Signing, v.Private(keys.GOST, "d_sign", ""))
	v.Want("sign_data", v.Bytes("AF"), v.Bytes("content"))
	wantSignature(t, v, p, v.Bytes("sign_data"), "signature")
}

func gostParties(v sectest.Values, suite Suite, first, second string) (*Party, *Party) {
	return &Party{Suite: suite, Title: v.Title("system_title_" + first)}, &Party{Suite: suite, Title: v.Title("system_title_" + second)}
}

func wantDerivation(v sectest.Values, own *keys.PrivateKey, peer *keys.PublicKey, ukm []byte) {
	v.Want("P", ok(own.Agree(peer, ukm)))
	v.Want("algorithm_id", Suite9.AlgorithmID())
	v.Want("T", KDFTree(v.Bytes("P"), Suite9.AlgorithmID(), slices.Concat(v.Bytes("system_title_U"), v.Bytes("system_title_V")), 96))
	v.Want("T", v.Bytes("M"), v.Bytes("K"))
}

func checkGOSTEphemeral(t *testing.T, v sectest.Values) {
	client, server := gostParties(v, Suite9, "U", "V")
	addKey(client, server, Signing, v.Private(keys.GOST, "d_sign_U", "Q_sign_U"))
	addKey(server, client, Signing, v.Private(keys.GOST, "d_sign_V", "Q_sign_V"))
	for role, side := range map[Role]struct {
		own, peer      *Party
		name, peerName string
	}{Client: {client, server, "U", "V"}, Server: {server, client, "V", "U"}} {
		a := ok(side.own.NewAgreement(role, side.peer.Title, KeyID(v.Bytes("key_id")[1])))
		ephemeral := v.Private(keys.GOST, "d_eph_"+side.name, "")
		a.SetEphemeral(ephemeral)
		v.Want("Q_eph_"+side.name, ok(a.Offer()))
		sectest.Check(t, a.Receive(v.Bytes("Q_eph_"+side.peerName)))
		sectest.Check(t, a.Confirm(slices.Concat(v.Bytes("sign_"+side.peerName), v.Bytes("tag_"+side.peerName))))
		v.Want("K", ok(a.Key()))

		confirmation := ok(a.Confirmation())
		v.Want("tag_"+side.name, confirmation[64:])
		v.Want("tag_"+side.name, GOSTTag(v.Bytes("M"), v.Bytes("tag_data_"+side.name)))
		sectest.Check(t, side.peer.Verify(side.own.Title, v.Bytes("sign_data_"+side.name), confirmation[:64]))
		wantSignature(t, v, side.own, v.Bytes("sign_data_"+side.name), "sign_"+side.name)
		wantDerivation(v, ephemeral, v.Public(keys.GOST, "Q_eph_"+side.peerName), nil)
	}
}

func checkGOSTOnePass(t *testing.T, v sectest.Values) {
	u, r := gostParties(v, Suite9, "U", "V")
	addKey(u, r, Signing, v.Private(keys.GOST, "d_sign_U", "Q_sign_U"))
	addKey(r, u, KeyAgreement, v.Private(keys.GOST, "d_static_V", "Q_static_V"))
	m := Message{Originator: u.Title, Recipient: r.Title, TransactionID: v.Bytes("r_U")}
	v.Want("K", ok(r.ReceiveKey(OnePass, m, slices.Concat(v.Bytes("Q_eph_U"), v.Bytes("sign_U"), v.Bytes("tag_U"))))...)

	ephemeral := v.Private(keys.GOST, "d_eph_U", "")
	key, data, err := u.SendKeyWith(OnePass, m, ephemeral)
	sectest.Check(t, err)
	v.Want("K", key)
	v.Want("Q_eph_U", data[:64])
	sectest.Check(t, r.Verify(u.Title, v.Bytes("sign_data_U"), data[64:128]))
	v.Want("tag_U", data[128:])
	v.Want("tag_U", GOSTTag(v.Bytes("M"), v.Bytes("tag_data_U")))
	wantSignature(t, v, u, v.Bytes("sign_data_U"), "sign_U")
	wantDerivation(v, ephemeral, v.Public(keys.GOST, "Q_static_V"), m.TransactionID)
}

func checkHLSCMAC(t *testing.T, v sectest.Values) {
	client, server := gostParties(v, Suite8, "C", "S")
	wantHalves(v, v.Bytes("K_EM"), "K_E", "K_M")
	for name, p := range map[string]*Party{"C": client, "S": server} {
		p.Secrets.GUEK, p.Counter = v.Bytes("K_EM"), counter(v.Bytes("IC_"+name))
		v.Want("IV_"+name, p.Title[:], v.Bytes("IC_"+name))
		v.Want("auth_tag_"+name, GOSTTag(v.Bytes("K_M"), v.Bytes("tag_data_"+name)))
		v.Want("answer_"+name, v.Bytes("SC"), v.Bytes("IC_"+name), v.Bytes("auth_tag_"+name))
	}
	authenticate(t, v, HLSCMAC, client, server, "answer_C", "answer_S")
}

func checkHLSStreebog(t *testing.T, v sectest.Values) {
	client, server := gostParties(v, Suite9, "C", "S")
	for name, p := range map[string]*Party{"C": client, "S": server} {
		p.Secrets.HLSSecret = v.Bytes("HLS_secret")
		digest := streebog.Sum256(v.Bytes("hash_data_" + name))
		v.Want("answer_"+name, digest[:])
	}
	authenticate(t, v, HLSStreebog, client, server, "answer_C", "answer_S")
}

func checkHLSGOST(t *testing.T, v sectest.Values) {
	client, server := gostParties(v, Suite9, "C", "S")
	addKey(client, server, Signing, v.Private(keys.GOST, "d_sign_C", ""))
	addKey(server, client, Signing, v.Private(keys.GOST, "d_sign_S", ""))
	wantSignature(t, v, client, v.Bytes("sign_data_C"), "answer_C")
	wantSignature(t, v, server, v.Bytes("sign_data_S"), "answer_S")
	authenticate(t, v, HLSGOST, client, server, "answer_C", "answer_S")
}
