package personalise

import (
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

func TestParsePolicy(t *testing.T) {
	got := must(ParsePolicy("Authenticated, encrypted-responses,signed-requests"))
	if want := (Policy{dlms.Authenticated | dlms.Signed, dlms.Authenticated | dlms.Encrypted}); got != want {
		t.Errorf("got %v", got)
	}
	for _, text := range []string{"", "none", "signed-", "signed-replies", "authenticated,,"} {
		_, err := ParsePolicy(text)
		testenv.WantError(t, err, "is not authenticated, encrypted or signed")
	}
}

func TestPolicyThatTheClientCannotMeet(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	ctx := t.Context()
	d := r.meter(wrapper, nil)
	must(r.personalise(d.Config, Options{}))
	signed := PolicyOptions{Activate: must(ParsePolicy("signed"))}

	_, err := PolicyTask(signed).Do(ctx, d.Config)
	wantRefusal(t, err, "another --cert", "needs the meter's signing certificate")
	signed.Trust.Records = r.pki
	_, err = PolicyTask(signed).Do(ctx, d.Config)
	wantRefusal(t, err, "must hold the client's signing certificate", "check that this client can meet the new policy")

	must(r.personalise(d.Config, Options{ClientCertificates: r.client.Certificates}))
	signed.DryRun = true
	if result := must(PolicyTask(signed).Do(ctx, d.Config)); len(result.Planned) != 1 {
		t.Errorf("planned: %q", result.Planned)
	}
	const ciphered = dlms.Authenticated | dlms.Encrypted
	if got := *must(PolicyTask(PolicyOptions{}).Do(ctx, d.Config)).Policy; got != (Policy{ciphered, ciphered}) {
		t.Errorf("the policy has become %v", got)
	}
}

func TestPolicyInterruptedAfterEachMessage(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	r.client.Model.Protection = 0
	ctx := t.Context()
	wanted := must(ParsePolicy("authenticated,encrypted,signed"))
	task := PolicyTask(PolicyOptions{Activate: wanted, Trust: Trust{Records: r.pki}})
	for messages, interrupted := 0, true; interrupted; messages++ {
		d := r.meter(wrapper, nil)
		must(r.personalise(d.Config, Options{ClientCertificates: r.client.Certificates}))
		line := r.startProxy(d, messages, ignoreMessage)
		_, firstErr := task.Do(ctx, line.Config)
		line.close()
		interrupted = line.interrupted
		result, err := task.Do(ctx, d.Config)
		if err != nil || *result.Policy != wanted || firstErr == nil && result.Changed() {
			t.Fatalf("interrupted after %d messages: %+v, %v", messages, result, err)
		}
		_, err = dlms.Dial(ctx, d.Config)
		testenv.WantError(t, err, "refused the association")
		r.ok(d.Close())
	}
}
