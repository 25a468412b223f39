package simulator

import (
	"errors"
	"fmt"
	"maps"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// version0 is a Security setup with the policy 3, and without attribute 6 and
// methods 3 to 8.
func version0(result string) map[string]string {
	answers := map[string]string{"C0 64/0.0.43.0.0.255/2": "1603", "C0 64/0.0.43.0.0.255/6": result}
	for method := 3; method <= 8; method++ {
		answers[fmt.Sprint("C3 64/0.0.43.0.0.255/", method)] = result
	}
	return answers
}

func TestSecuritySetupVersion0(t *testing.T) {
	const plainMessage = "Security setup (0.0.43.0.0.255) has version 0, which has no certificates"
	for result, list := range map[string]string{"!03": objectList("40 00 00002B0000FF"), "!04": "!03"} {
		r := newFixture(t, dlms.Suite1, "protection: none").start()
		answers := version0(result)
		answers[getObjectList] = list
		r.overlay(answers)
		ctx := t.Context()
		c := r.dial()
		_, listErr := c.Certificates(ctx)
		_, requestErr := c.CertificateRequest(ctx, dlms.SigningKey)
		_, exportErr := c.ExportCertificate(ctx, dlms.ByEntity(dlms.MeterEntity, dlms.SigningKey, meterTitle))
		for _, err := range []error{listErr, requestErr, exportErr, c.GenerateKeyPair(ctx, dlms.SigningKey), c.ImportCertificate(ctx, r.chain[0])} {
			testenv.WantError(t, err, plainMessage)
			if !errors.Is(err, dlms.ErrRefused) || !errors.Is(err, dlms.ErrSetupVersion0) {
				t.Errorf("%v is not a refusal", err)
			}
		}

		const both = dlms.Authenticated | dlms.Encrypted
		requests, responses, err := c.Policy(ctx)
		if requests != both || responses != both || err != nil {
			t.Errorf("policy 3 is read as %v and %v, %v", requests, responses, err)
		}
		testenv.WantError(t, c.ActivatePolicy(ctx, both, 0), "version 0", "one policy for both")
		// The simulator has version 1, and logs the value that it was sent.
		r.refused(c.ActivatePolicy(ctx, both, both), "read-write-denied", "the security policy 03 sets")
		r.ok(c.Close())

		found := r.probe("protection", "suite")
		wantText(t, fmt.Sprint(found.Notes), "has version 0, so the meter has no certificates")
	}
}

func TestOtherRefusalsAreNotVersion0(t *testing.T) {
	for _, changes := range []map[string]string{
		{getObjectList: objectList("40 01 00002B0000FF")},
		{getObjectList: "!03", "C0 64/0.0.43.0.0.255/3": "!04"}, // no such object
	} {
		r := newFixture(t, dlms.Suite0, "protection: none").start()
		answers := version0("!04")
		maps.Copy(answers, changes)
		r.overlay(answers)
		c := r.dial()
		_, err := c.Certificates(t.Context())
		testenv.WantError(t, err, "the meter answered object-undefined")
		r.ok(c.Close())
	}
}
