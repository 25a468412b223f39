package simulator

import (
	"bytes"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

func newPreEstablished(t *testing.T, suite dlms.Suite, model string) *fixture {
	r := newFixture(t, suite, "pre_established: true\n"+model)
	r.config.Clients = []systitle.Title{clientTitle}
	r.client.MeterTitle = &meterTitle
	return r
}

func TestPreEstablishedAssociation(t *testing.T) {
	for _, address := range []string{"tcp://127.0.0.1:0", "udp://127.0.0.1:0", "hdlc+tcp://127.0.0.1:0"} {
		r := newPreEstablished(t, dlms.Suite8, "counter_object: none")
		r.meter = must(Start(address, r.config))
		t.Cleanup(func() { _ = r.meter.Close() })
		r.client.Address = r.meter.Address()
		var trace bytes.Buffer
		r.client.Trace = &trace
		r.exercise()
		// A station without a record of counters learns the counter from the refusal.
		r.client.Counters = dlms.OpenCounters(t.TempDir())
		r.exercise()
		if strings.Contains(trace.String(), "AARQ") || strings.Contains(trace.String(), "RLRQ") {
			t.Errorf("%s:\n%s", address, &trace)
		}
	}
}

func TestPreEstablishedAssociationProvesTheKeys(t *testing.T) {
	r := newPreEstablished(t, dlms.Suite0, "").start()
	r.client.Secrets.GAK = bytes.Repeat([]byte{1}, 16)
	_, err := dlms.Dial(t.Context(), r.client)
	r.refused(err, "deciphering-error", "is wrong")
}

func TestPreEstablishedReplyOfAnEarlierRunIsRefused(t *testing.T) {
	const tagGloGetResponse = 0xCC
	r := newPreEstablished(t, dlms.Suite0, "").start()
	var first []byte
	r.meddle(func(_, reply []byte) []byte {
		if reply[0] != tagGloGetResponse {
			return reply
		}
		if first == nil {
			first = bytes.Clone(reply)
		}
		return first
	})
	folder := t.TempDir()
	r.client.Counters = dlms.OpenCounters(folder)
	r.ok(r.dial().Close())
	r.client.Counters = dlms.OpenCounters(folder)
	_, err := dlms.Dial(t.Context(), r.client)
	testenv.WantError(t, err, "stale or replayed")
}

func TestWritingTheClientsSystemTitle(t *testing.T) {
	r := newPreEstablished(t, dlms.Suite8, "").start()
	next := catest.Title(3)
	c := r.dial()
	r.refused(c.Set(t.Context(), r.setupMember(4), axdr.Octets(meterTitle[:]).Encode()), "read-write-denied", "the meter's own system title")
	r.ok(c.Set(t.Context(), r.setupMember(4), axdr.Octets(next[:]).Encode()))
	r.ok(c.Close())
	r.refused(r.readTitle(t.Context()), "deciphering-error", "the sender's system title")
	r.client.Title = next
	r.ok(r.readTitle(t.Context()))
}

func TestOnlyRegisteredTitlesAssociate(t *testing.T) {
	r := newFixture(t, dlms.Suite8, "")
	r.config.Clients = []systitle.Title{catest.Title(3), clientTitle}
	r.ok(r.start().readTitle(t.Context()))
	r.client.Title = catest.Title(4)
	r.refused(r.readTitle(t.Context()), "system title is not recognised", "4D4D4D0000000004 is not registered")
}

func TestClientUser(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "user_id: 200").start()
	c := r.dial()
	for index, want := range map[uint8]string{userListAttribute: "0101020211C80A00", currentUserAttribute: "020211C80A00"} {
		got, err := c.Get(t.Context(), dlms.Member{Class: 15, Object: currentAssociation, Index: index})
		r.ok(err)
		if !bytes.Equal(got, testenv.Hex(t, want)) {
			t.Errorf("attribute %d is %X", index, got)
		}
	}
	r.ok(c.Close())
	for _, user := range []*uint8{nil, new(uint8(0))} {
		r.client.Model.UserID = user
		err := r.readTitle(t.Context())
		r.refused(err, "the client user is not recognised", "does not name the client user 200")
		wantHint(t, err, "--user-id")
	}
}

// calling-AE-invocation-id is [9] EXPLICIT INTEGER.
func TestClientUserOnTheWire(t *testing.T) {
	const context = "A109060760857405080101"
	for user, want := range map[uint8]string{0: "6010" + context + "A903020100", 200: "6011" + context + "A904020200C8"} {
		got := apdu.AARQ{Party: apdu.Party{Context: apdu.PlainContext}, UserID: &user}.Marshal()
		if !bytes.Equal(got, testenv.Hex(t, want)) {
			t.Errorf("user %d: %X", user, got)
		}
	}
	unsigned := must(apdu.ParseAARQ(testenv.Hex(t, "6010"+context+"A9030201C8")))
	if *unsigned.UserID != 200 {
		t.Errorf("one byte is read as %d", *unsigned.UserID)
	}
	_, err := apdu.ParseAARQ(testenv.Hex(t, "6011"+context+"A90402020100"))
	testenv.WantError(t, err, "not a number from 0 to 255")
}

func TestDirectlyTrustedKey(t *testing.T) {
	for _, suite := range []dlms.Suite{dlms.Suite1, dlms.Suite9} {
		r := newFixture(t, suite, "")
		root := r.chain[1]
		r.config.Anchors = nil
		r.config.AnchorKeys = []*keys.PublicKey{must(root.PublicKey())}
		c := r.start().dial()
		leaf := r.issue(catest.Key(t, keys.Suite(suite)), thirdNumber, "client-datasign")
		r.refused(c.ImportCertificate(t.Context(), leaf), "other-reason", "no directly trusted key has signed")
		r.ok(c.Close())
		r.personalise()
		c = r.dial()
		r.ok(c.ImportCertificate(t.Context(), leaf))

		// This CA has the same name as the trusted one, but another key.
		other := newFixture(t, suite, "").chain[0]
		r.refused(c.ImportCertificate(t.Context(), other), "other-reason", "signature")
		r.refused(c.ImportCertificate(t.Context(), root), "read-write-denied", "a trust anchor cannot be imported")
		for _, stored := range must(c.Certificates(t.Context())) {
			if stored.Subject == root.Subject().String() {
				t.Errorf("the meter lists its trusted key: %+v", stored)
			}
		}
		r.ok(c.Close())
	}
}

func TestCertificateInTheAARQReplacesTheStoredOne(t *testing.T) {
	r := newFixture(t, dlms.Suite9, "").start()
	r.personalise()
	r.client.Model.Mechanism = new(dlms.HLSGOST)
	r.client.Introduction = r.issue(catest.Key(t, keys.GOST), clientNumber, "client-datasign")
	r.refused(r.readTitle(t.Context()), "read-write-denied", "signature of "+clientTitle.String()+" is wrong")
}
