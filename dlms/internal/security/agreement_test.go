package security_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	. "github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestAgreement(t *testing.T) {
	for _, s := range keySuites {
		client, server := parties(t, s)
		u, v := ok(client.NewAgreement(Client, serverTitle, KEK)), ok(server.NewAgreement(Server, clientTitle, KEK))
		offer := ok(u.Offer())
		refusesEveryByte(t, "key_data", offer, func(b []byte) error { attempt := *v; return attempt.Receive(b) })
		sectest.Check(t, v.Receive(offer))
		sectest.Check(t, u.Receive(ok(v.Offer())))
		if u.Confirms() {
			_, early := v.Confirmation()
			testenv.WantError(t, early, "out of order")
			_, early = u.Key()
			testenv.WantError(t, early, "out of order")
			confirmation := ok(u.Confirmation())
			refusesEveryByte(t, "key_confirmation_data", confirmation, func(b []byte) error { attempt := *v; return attempt.Confirm(b) })
			sectest.Check(t, v.Confirm(confirmation))
			sectest.Check(t, u.Confirm(ok(v.Confirmation())))
		}
		if key := ok(u.Key()); len(key) != s.KeySize() || !bytes.Equal(key, ok(v.Key())) || !bytes.Equal(key, u.Pending()) {
			t.Errorf("suite %d: the parties' keys differ", s)
		}
		testenv.WantError(t, v.Receive(offer), "out of order")
	}
}

func TestAgreementBindsTheKeyID(t *testing.T) {
	for _, s := range keySuites {
		client, server := parties(t, s)
		u, v := ok(client.NewAgreement(Client, serverTitle, GUEK)), ok(server.NewAgreement(Server, clientTitle, KEK))
		err := v.Receive(ok(u.Offer()))
		if u.Confirms() {
			sectest.Check(t, u.Receive(ok(v.Offer())))
			err = v.Confirm(ok(u.Confirmation()))
		}
		wantKind(t, err, ErrVerify, "signature of "+clientTitle.String()+" is wrong")
		if _, err := v.Key(); err == nil || v.Pending() != nil {
			t.Errorf("suite %d: a failed agreement has a key", s)
		}
	}
}

// The signature is good, so only the check of the point can refuse these.
func TestPeerPointsAreValidated(t *testing.T) {
	for _, s := range keySuites {
		client, server := parties(t, s)
		for _, fill := range []byte{0, 1, 0xff} {
			point := bytes.Repeat([]byte{fill}, s.PointSize())
			offer, data := point, slices.Concat(point, ok(client.Sign(point)), make([]byte, s.AgreedSize(Static)))
			if !s.IsGOST() {
				offer = slices.Concat(point, ok(client.Sign(slices.Concat([]byte{0}, point))))
			}
			wantKind(t, ok(server.NewAgreement(Server, clientTitle, GUEK)).Receive(offer), ErrVerify, "ephemeral key is invalid")
			_, err := server.ReceiveKey(OnePass, Message{Originator: clientTitle, Recipient: serverTitle, TransactionID: s.NewTransactionID()}, data)
			wantKind(t, err, ErrVerify, "ephemeral key is invalid")
		}
	}
}

func TestAgreementRefusals(t *testing.T) {
	for _, c := range []struct {
		suite Suite
		id    KeyID
		want  string
	}{{Suite0, GUEK, "no key agreement"}, {Suite9, GBEK, "only the guek and the kek"}, {Suite9, GAK, "no key gak"}, {Suite1, 4, "no key number 4"}} {
		client, _ := parties(t, c.suite)
		_, err := client.NewAgreement(Client, serverTitle, c.id)
		testenv.WantError(t, err, c.want)
	}
	for _, c := range []struct {
		suite Suite
		id    []byte
		want  string
	}{{Suite9, make([]byte, 16), "not all zero"}, {Suite9, []byte{1}, "must have 16 bytes"}, {Suite1, nil, "1 to 255"}, {Suite1, make([]byte, 256), "1 to 255"}} {
		client, _ := parties(t, c.suite)
		_, _, err := client.SendKey(Static, Message{Originator: clientTitle, Recipient: serverTitle, TransactionID: c.id})
		testenv.WantError(t, err, c.want)
	}
}

func FuzzPeerData(f *testing.F) {
	var servers []*Party
	for i, s := range keySuites {
		client, server := parties(f, s)
		servers = append(servers, server)
		_, data, _ := client.SendKey(OnePass, Message{Originator: clientTitle, Recipient: serverTitle, TransactionID: s.NewTransactionID()})
		for _, seed := range [][]byte{data, ok(client.WrapKey(s.NewKey())), ok(ok(client.NewAgreement(Client, serverTitle, GUEK)).Offer())} {
			f.Add(uint8(i), seed)
		}
	}
	f.Fuzz(func(t *testing.T, i uint8, data []byte) {
		p := servers[int(i)%len(servers)]
		_, _ = p.UnwrapKey(clientTitle, data)
		_, _ = p.ReceiveKey(OnePass, Message{Originator: clientTitle, Recipient: serverTitle, TransactionID: p.Suite.NewTransactionID()}, data)
		a, m := ok(p.NewAgreement(Server, clientTitle, GUEK)), p.Suite.Mechanism()
		_ = a.Receive(data)
		if a.Confirm(data) == nil || ok(p.NewHLS(Server, m, clientTitle, m.NewChallenge(), m.NewChallenge())).Verify(data) == nil {
			t.Error("a fresh exchange accepted old data")
		}
	})
}
