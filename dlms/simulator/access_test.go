package simulator

import (
	"bytes"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// traceOf returns the client's trace of one exercise.
func (r *fixture) traceOf() string {
	var trace bytes.Buffer
	r.client.Trace = &trace
	r.exercise()
	r.client.Trace = nil
	return trace.String()
}

func TestRequestsAndRepliesAreProtectedApart(t *testing.T) {
	for _, c := range []struct{ model, sent, received string }{
		{"protection: authenticated\nreply_protection: authenticated,encrypted", "sent     C81E10", "< glo-get-response: authenticated,encrypted\n"},
		{"protection: authenticated,encrypted\nreply_protection: authenticated", "sent     C81E30", "< glo-get-response: authenticated\n"},
		{"protection: none\nreply_protection: encrypted", "sent     C001", "< glo-get-response: encrypted\n"},
		{"protection: authenticated,encrypted\nreply_protection: none", "sent     C81E30", "received C402"},
	} {
		r := newFixture(t, dlms.Suite0, c.model).start()
		wantText(t, r.traceOf(), c.sent, c.received)
		client := r.dial()
		request, response, err := client.Policy(t.Context())
		r.ok(err)
		if request != r.config.Model.Protection || response != *r.config.Model.ReplyProtection {
			t.Errorf("%s: the policy is %v and %v", c.model, request, response)
		}
		r.ok(client.Close())
	}

	r := newFixture(t, dlms.Suite0, "reply_protection: authenticated").start()
	r.client.Model.ReplyProtection = nil
	testenv.WantError(t, r.readTitle(t.Context()), "protection is authenticated, but the policy demands authenticated,encrypted")
}

func TestClientFollowsTheAccessRights(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "protection: authenticated\nreply_protection: authenticated")
	r.config.AttributeAccess = map[dlms.Member]uint8{labelValue: 255} // the last example of Table 35
	r.start().personalise()
	c := r.dial()
	_, err := c.Get(t.Context(), labelValue)
	r.refused(err, "read-write-denied", "the request's protection is authenticated, but the access rights demand authenticated,encrypted,signed")
	r.ok(c.Close())

	r.client.Model.AccessRights = true
	trace := r.traceOf()
	_, afterList, _ := strings.Cut(trace, "> SET")
	if strings.Count(afterList, "\n< ") < 4 || strings.Count(afterList, "\n< ") != strings.Count(afterList, "general-signing: authenticated,encrypted,signed") {
		t.Errorf("not every block has the protection:\n%s", trace)
	}
}

func TestClientRequiresTheRepliesThatTheRightsPromise(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "protection: authenticated\naccess_rights: true")
	r.config.AttributeAccess = map[dlms.Member]uint8{labelValue: 0x41}
	c := r.start().dial()
	defer c.Close()
	r.refused(c.Set(t.Context(), labelValue, axdr.Octets(nil).Encode()), "read-write-denied", "no client has that access")
	r.meter.mu.Lock()
	r.meter.config.AttributeAccess = nil
	r.meter.mu.Unlock()
	_, err := c.Get(t.Context(), labelValue)
	testenv.WantError(t, err, "protection is authenticated, but the policy demands authenticated,encrypted")
}

func TestAccessRightsCannotBeBypassed(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "protection: authenticated\nreply_protection: authenticated")
	r.config.AttributeAccess = map[dlms.Member]uint8{labelValue: 0x4B} // encrypted in both directions
	r.start()

	// Through a Data protection object, the reply's APDU would not be encrypted.
	r.client.Model.Protection = ciphering
	c := r.dial()
	defer c.Close()
	_, err := must(c.WithDataProtection(dlms.DataProtection{Protection: dlms.Authenticated})).Get(t.Context(), labelValue)
	r.refused(err, "read-write-denied", "the reply's protection would be authenticated")

	// Only the first block of this request is encrypted.
	r.client.Model.Protection = dlms.Authenticated
	r.client.Model.AccessRights = true
	mixed := r.dial()
	defer mixed.Close()
	value := axdr.Octets([]byte("blocks")).Encode()
	first := apdu.Message{Service: apdu.Set, Form: apdu.FirstBlock, Ref: labelRef, Number: 1, Data: value[:4]}
	last := apdu.Message{Service: apdu.Set, Form: apdu.Block, Number: 2, Last: true, Data: value[4:]}
	_, err = mixed.Send(t.Context(), first.MarshalRequest())
	r.ok(err)
	reply, err := mixed.Send(t.Context(), last.MarshalRequest())
	r.ok(err)
	r.refused(must(apdu.ParseResponse(reply)).Result, "read-write-denied", "the request's protection is authenticated")
	r.wantLabel("")
}

func TestThirdPartysSignatureMeetsTheAccessRights(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "")
	r.config.AttributeAccess = map[dlms.Member]uint8{labelValue: 0x93}
	p := r.start().newThirdParty()
	reply, err := p.relay(p.protect(setLabel([]byte("signed")), signedLayer))
	r.ok(err)
	r.wantLabel("signed")
	if got := p.open(reply).Protection; got != dlms.Signed {
		t.Errorf("the reply's protection is %v", got)
	}
}

func TestAccessModeForAnUnknownMember(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "")
	r.config.MethodAccess = map[dlms.Member]uint8{labelValue: 1}
	_, err := Start("tcp://127.0.0.1:0", r.config)
	testenv.WantError(t, err, "the method 1/0.0.96.1.1.255/2, which the meter does not have")
}
