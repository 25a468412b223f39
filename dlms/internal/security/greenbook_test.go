package security_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	. "github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

type check func(*testing.T, sectest.Values)

// runExamples gives each example to the check that its ID begins with.
func runExamples(t *testing.T, file string, checks map[string]check) {
	for _, e := range sectest.Examples(t, file) {
		t.Run(e.ID, func(t *testing.T) {
			v := e.Use(t)
			for prefix, c := range checks {
				if strings.HasPrefix(e.ID, prefix) {
					c(t, v)
				}
			}
		})
	}
}

// ok returns a call's value; an error panics, which fails the test.
func ok[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func counter(b []byte) *MemoryCounter { return NewCounter(binary.BigEndian.Uint32(b)) }

// addKey hands a key to its owner, and its certificate to both parties.
func addKey(owner, peer *Party, use Usage, key *keys.PrivateKey) {
	owner.Ring.Private = append(owner.Ring.Private, key)
	for _, p := range []*Party{owner, peer} {
		p.Ring.Certified = append(p.Ring.Certified, Certified{Title: owner.Title, Usage: use, Key: key.Public()})
	}
}

func TestGreenBook(t *testing.T) {
	runExamples(t, "green-book", map[string]check{
		"Table 40":         checkTable40,
		"Table 43":         checkTable43,
		"Table 44":         checkTable44,
		"Annex C C(2e,0s)": checkEphemeralUnified,
		"Annex C C(1e,1s)": checkAgreedAPDU,
		"Annex C C(0e,2s)": checkAgreedAPDU,
		"HLS-GMAC":         checkWalkThrough,
	})
}

func checkTable40(t *testing.T, v sectest.Values) {
	p := &Party{Title: v.Title("system_title"), Secrets: Secrets{GUEK: v.Bytes("EK"), GAK: v.Bytes("AK")}, Counter: counter(v.Bytes("IC"))}
	control, plain := Control(v.Bytes("SC")[0]), v.Bytes("apdu")
	apdu := ok(protect.Apply(p, "", plain, protect.Layer{Protection: control.Protection()}))
	v.Want("ciphered_apdu", apdu)
	opened := ok(protect.Open(&Party{Secrets: p.Secrets}, protect.Expect{Peer: p.Title}, v.Bytes("ciphered_apdu")))
	v.Want("apdu", opened.Plain)
	if v.Has("ciphertext") {
		v.Want("ciphertext", apdu[2+HeaderSize:][:len(plain)])
		plain = nil
	}
	if v.Has("tag") {
		v.Want("tag", opened.Layers[0].Proof)
		v.Want("aad", Cipher{Header: Header{Control: control}, Key: p.Secrets.GUEK, AuthKey: p.Secrets.GAK}.AAD(), plain)
	}
}

// authenticate runs passes 3 and 4. Each side must accept the printed answer,
// and must give it too, unless signatures are random.
func authenticate(t *testing.T, v sectest.Values, m Mechanism, client, server *Party, clientAnswer, serverAnswer string) {
	c := ok(client.NewHLS(Client, m, server.Title, v.Bytes("CtoS"), v.Bytes("StoC")))
	s := ok(server.NewHLS(Server, m, client.Title, v.Bytes("StoC"), v.Bytes("CtoS")))
	sectest.Check(t, s.Verify(v.Bytes(clientAnswer)))
	sectest.Check(t, c.Verify(v.Bytes(serverAnswer)))
	if !m.Signs() {
		v.Want(clientAnswer, ok(c.Answer()))
		v.Want(serverAnswer, ok(s.Answer()))
	}
}

func gmacParties(v sectest.Values) (client, server *Party) {
	secrets := Secrets{GUEK: v.Bytes("EK"), GAK: v.Bytes("AK")}
	return &Party{Title: v.Title("system_title_client"), Secrets: secrets, ReplayWindow: new(ReplayWindow)},
		&Party{Title: v.Title("system_title_server"), Secrets: secrets, ReplayWindow: new(ReplayWindow)}
}

func checkTable43(t *testing.T, v sectest.Values) {
	client, server := gmacParties(v)
	client.Counter, server.Counter = counter(v.Bytes("IC_client")), counter(v.Bytes("IC_server"))
	v.Want("SC", []byte{byte(NewControl(Suite0, Authenticated))})
	authenticate(t, v, HLSGMAC, client, server, "f_StoC", "f_CtoS")
}

func checkWalkThrough(t *testing.T, v sectest.Values) {
	client, server := gmacParties(v)
	for name, keyPair := range map[string][2]*Party{"initiate_request": {client, server}, "initiate_response": {server, client}} {
		keyPair[0].Counter = counter(v.Bytes("ciphered_" + name)[1:])
		apdu := ok(protect.Apply(keyPair[0], "", v.Bytes(name), protect.Layer{Protection: Authenticated | Encrypted}))
		v.Want("ciphered_"+name, apdu[2:])
		v.Want(name, ok(protect.Open(keyPair[1], protect.Expect{Peer: keyPair[0].Title}, apdu)).Plain)
	}
	client.Counter = counter(v.Bytes("f_StoC")[1:])
	authenticate(t, v, HLSGMAC, client, server, "f_StoC", "f_CtoS")
}

func signingParties(v sectest.Values, private, public string) (client, server *Party) {
	client, server = &Party{Suite: Suite1, Title: v.Title("system_title_client")}, &Party{Suite: Suite1, Title: v.Title("system_title_server")}
	addKey(client, server, Signing, v.Private(keys.P256, private+"client", public+"client"))
	addKey(server, client, Signing, v.Private(keys.P256, private+"server", public+"server"))
	return client, server
}

func checkTable44(t *testing.T, v sectest.Values) {
	client, server := signingParties(v, "d_", "Q_")
	authenticate(t, v, HLSECDSA, client, server, "f_StoC", "f_CtoS")
}

func checkEphemeralUnified(t *testing.T, v sectest.Values) {
	client, server := signingParties(v, "d_sign_", "Q_sign_")
	for role, side := range map[Role]struct {
		own, peer      *Party
		name, peerName string
	}{Client: {client, server, "client", "server"}, Server: {server, client, "server", "client"}} {
		a := ok(side.own.NewAgreement(role, side.peer.Title, KeyID(v.Bytes("key_id")[0])))
		ephemeral := v.Private(keys.P256, "d_eph_"+side.name, "Q_eph_"+side.name)
		a.SetEphemeral(ephemeral)
		sectest.Check(t, a.Receive(slices.Concat(v.Bytes("Q_eph_"+side.peerName), v.Bytes("sig_"+side.peerName))))
		v.Want("key", ok(a.Key()))
		v.Want("Z", ok(ephemeral.Agree(v.Public(keys.P256, "Q_eph_"+side.peerName), nil)))
	}
	v.Want("algorithm_id", Suite1.AlgorithmID())
	v.Want("other_info", Message{Originator: client.Title, Recipient: server.Title}.OtherInfo(OnePass))
}

// checkAgreedAPDU holds everything in the printed APDU but its tag, which
// verifies in no dialect.
func checkAgreedAPDU(t *testing.T, v sectest.Values) {
	m := Message{Originator: v.Title("originator"), Recipient: v.Title("recipient"), TransactionID: v.Bytes("transaction_id")}
	secrets := Secrets{GAK: v.Bytes("AK")}
	u, r := &Party{Suite: Suite1, Title: m.Originator, Secrets: secrets, Counter: counter(v.Bytes("IC"))}, &Party{Suite: Suite1, Title: m.Recipient, Secrets: secrets}
	own, peer := v.Private(keys.P256, "d_originator", "Q_originator"), v.Private(keys.P256, "d_recipient", "Q_recipient")
	addKey(r, u, KeyAgreement, peer)
	scheme, source, keyData := Static, protect.Static, []byte(nil)
	if v.Has("d_sign") {
		scheme, source, keyData = OnePass, protect.OnePass, slices.Concat(own.Public().Point(), v.Bytes("ephemeral_signature"))
		addKey(u, r, Signing, v.Private(keys.P256, "d_sign", "Q_sign"))
	} else {
		addKey(u, r, KeyAgreement, own)
	}
	v.Want("Z", ok(own.Agree(peer.Public(), nil)))
	v.Want("algorithm_id", Suite1.AlgorithmID())
	v.Want("other_info", m.OtherInfo(scheme))
	v.Want("key", ok(r.ReceiveKey(scheme, m, keyData))...)
	key, _, err := u.SendKeyWith(scheme, m, own)
	sectest.Check(t, err)
	v.Want("key", key)

	plain, printed := v.Bytes("plaintext"), v.Bytes("apdu_printed")
	header := Header{Control: Control(v.Bytes("SC")[0])}
	v.Want("ciphertext", ok(Cipher{Header: header, Sender: m.Originator, Key: key}.Seal(plain))[:len(plain)])

	// Our own APDU has the printed layout. Under C(1e,1s) its ephemeral key,
	// and so its ciphertext, are new.
	ours := ok(protect.Apply(u, "", plain, protect.Layer{
		Kind: protect.GeneralCiphering, Key: source, Protection: header.Control.Protection(), Recipient: m.Recipient, TransactionID: m.TransactionID,
	}))
	if scheme == OnePass {
		copy(ours[bytes.Index(printed, keyData):], keyData)
		copy(ours[len(ours)-TagSize-len(plain):], v.Bytes("ciphertext"))
	}
	v.Want("apdu_printed", ours[:len(ours)-TagSize], printed[len(printed)-TagSize:])

	opened, err := protect.Open(r, protect.Expect{Peer: m.Originator}, printed)
	testenv.WantError(t, err, "the authentication tag is wrong: the APDU was changed")
	if opened.Plain != nil || !bytes.Equal(opened.Layers[0].KeyData, keyData) {
		t.Errorf("the printed APDU is read as %+v", opened)
	}
}

func TestGBCS(t *testing.T) { runExamples(t, "gbcs", map[string]check{"ECS": checkGBCS}) }

func checkGBCS(t *testing.T, v sectest.Values) {
	apdu := v.Bytes("apdu")
	message := apdu
	if protect.IsGBCS(apdu) {
		message = apdu[14 : len(apdu)-TagSize]
	}
	m := Message{TransactionID: message[2:11], Originator: systitle.Title(message[12:20]), Recipient: systitle.Title(message[21:29])}
	p, want := &Party{Suite: Suite1}, protect.Expect{Capture: true, Dialect: protect.GBCS}
	if v.Has("Q_sign_originator") {
		want.Protection |= Signed
		p.Ring.Certified = []Certified{{Title: m.Originator, Usage: Signing, Key: v.Public(keys.P256, "Q_sign_originator")}}
	}
	if v.Has("mac_key") {
		want.Protection |= Authenticated
		remote, device := v.Private(keys.P256, "d_agree_remote_party", ""), Certified{Title: m.Originator, Usage: KeyAgreement, Key: v.Public(keys.P256, "Q_agree_device")}
		if m.TransactionID[0] == 1 {
			device.Title = m.Recipient
		}
		p.Ring.Private, p.Ring.Certified = []*keys.PrivateKey{remote}, append(p.Ring.Certified, device)
		v.Want("Z", ok(remote.Agree(device.Key, nil)))
		v.Want("other_info", m.GBCSOtherInfo())
		v.Want("mac_key", ok(p.GBCSKeys(m))...)
		v.Want("apdu", ok(protect.Apply(p, protect.GBCS, message, protect.Layer{Kind: protect.GBCSMAC})))
	}
	if opened := ok(protect.Open(p, want, apdu)); opened.Protection != want.Protection || !strings.HasPrefix(protect.Name(opened.Plain), "access-") {
		t.Errorf("opened to %X, %v", opened.Plain, opened.Protection)
	}
}
