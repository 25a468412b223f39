package personalise

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Proof lists the steps of a [Check] that succeeded.
type Proof struct {
	Title *systitle.Title `json:"title,omitempty"` // nil if the meter was not reached
	// Certificates are the meter's own certificates that were validated.
	Certificates []Validated `json:"certificates"`
	// Mechanism names the authentication by signature, once it has succeeded.
	Mechanism string `json:"mechanism,omitempty"`
	// AgreedKey says that a signed request under an agreed key was answered.
	AgreedKey bool `json:"agreed_key"`
	// Untrusted are the certificates of others that the meter should not hold.
	Untrusted []Untrusted `json:"untrusted,omitempty"`
}

// A Validated is a certificate that has a valid path, with no lint error on that path.
type Validated struct {
	Profile           profiles.Profile  `json:"profile"`
	Serial            cert.Serial       `json:"serial"`
	Anchor            string            `json:"anchor"` // its subject
	RevocationChecked bool              `json:"revocation_checked"`
	Certificate       *cert.Certificate `json:"certificate"`
}

// Check proves that a meter is personalised, and changes nothing in it. The
// meter's certificates must validate, both sides must authenticate by signature,
// and a signed request under a key agreed with the meter's certified key must be
// answered. Nor may the meter hold a revoked certificate of a client or a CA.
//
// The configuration needs the client's signing key and certificate. A meter that
// lacks that certificate receives it for this association only. The Proof is never nil.
func Check(ctx context.Context, meter dlms.Config, trust Trust) (*Proof, error) {
	p := &Proof{Certificates: []Validated{}}
	meter, err := trust.verifyMeter(ctx, meter, p, true)
	if err != nil {
		return p, err
	}
	mechanism := dlms.HLSECDSA
	if meter.Model.Suite == dlms.Suite9 {
		mechanism = dlms.HLSGOST
	}
	meter.Model.Mechanism = &mechanism
	meter.Model.PreEstablished = false // the proof is in the handshake
	if meter.Model.Protection == 0 {
		// An agreed key needs a ciphered application context (Green Book 9.2.7.2.3).
		meter.Model.Protection = dlms.Authenticated | dlms.Encrypted
	}
	client, err := dlms.Dial(ctx, meter)
	if err != nil {
		return p, inStep(refuseFailedProof(err), "prove the signing key")
	}
	defer client.Close()
	p.Mechanism = mechanism.String()
	err = client.TryAgreedKey(ctx)
	p.AgreedKey = err == nil
	if err != nil {
		return p, inStep(refuseFailedProof(err), "prove the key-agreement key")
	}
	return p, refuseUntrusted(p.Untrusted)
}

// warnings describes the untrusted certificates that do not fail the check.
func (p *Proof) warnings() (warnings []string) {
	for _, u := range p.Untrusted {
		if !u.Fatal {
			warnings = append(warnings, u.String())
		}
	}
	return warnings
}

func refuseUntrusted(list []Untrusted) error {
	var serials []string
	for _, u := range list {
		if u.Fatal {
			serials = append(serials, u.Serial.String())
		}
	}
	if len(serials) == 0 {
		return nil
	}
	return refuse(hint.MeterRemoveUntrusted,
		"the meter holds revoked or invalid certificates, and trusts them: %s", strings.Join(serials, ", "))
}

// refuseFailedProof marks a wrong signature or tag as a refusal.
func refuseFailedProof(err error) error {
	if errors.Is(err, dlms.ErrVerify) {
		return refusal{err}
	}
	return err
}

// verifyMeter exports and validates the meter's signing certificate, and returns a
// configuration that can use it. If all is true, it also validates the key-agreement
// certificate and any TLS certificate, and checks the certificates of clients and CAs.
func (t Trust) verifyMeter(ctx context.Context, meter dlms.Config, p *Proof, all bool) (dlms.Config, error) {
	own, err := signingCertificate(meter)
	if err != nil {
		return meter, err
	}
	conn, err := connect(ctx, meter)
	if err != nil {
		return meter, err
	}
	defer conn.close()
	p.Title = &conn.title
	meter.MeterTitle = &conn.title
	if !conn.holds(own) {
		meter.Introduction = own
	}
	if t, err = t.withMeterCAs(ctx, conn, meter.Certificates, own); err != nil {
		return meter, err
	}
	meter.Certificates = slices.DeleteFunc(slices.Clone(meter.Certificates), func(c *cert.Certificate) bool {
		title, _ := c.Title()
		return title == conn.title
	})
	wanted := []profiles.Profile{profiles.DataSign}
	if all {
		wanted = append(wanted, profiles.KeyAgree, profiles.TLS)
		p.Untrusted, err = t.findUntrusted(ctx, conn)
		if err != nil {
			return meter, err
		}
	}
	for _, profile := range wanted {
		c, err := conn.ownCertificate(ctx, keyTypes[profile])
		if c == nil && err == nil {
			if profile == profiles.TLS {
				continue
			}
			err = refuse(hint.MeterNeedsPersonalise, "the meter has none")
		}
		var valid Validated
		if err == nil {
			valid, err = t.validate(ctx, c, profile)
		}
		if err != nil {
			return meter, inStep(err, "validate the %s certificate", profile)
		}
		p.Certificates = append(p.Certificates, valid)
		meter.Certificates = append(meter.Certificates, c)
	}
	return meter, nil
}

// checkSuiteHasCertificates refuses the suites that have only symmetric keys.
func checkSuiteHasCertificates(suite dlms.Suite) error {
	const fix = "such a meter has only symmetric keys, which can be replaced by key transfer"
	switch suite {
	case dlms.Suite0:
		return hint.With(errors.New("a meter of suite 0, which includes any with Security setup version 0, has no certificates"), fix)
	case dlms.Suite8:
		return hint.With(errors.New("a meter of suite 8 has no certificates"), fix)
	}
	return nil
}

// signingCertificate returns the client's signing certificate that matches one of its
// private keys.
func signingCertificate(meter dlms.Config) (*cert.Certificate, error) {
	if err := checkSuiteHasCertificates(meter.Model.Suite); err != nil {
		return nil, err
	}
	err := fmt.Errorf("no signing certificate of the client %v was given", meter.Title)
	for _, c := range meter.Certificates {
		if title, _ := c.Title(); title != meter.Title || c.IsCA() || dlms.KeyTypeOf(c) != dlms.SigningKey {
			continue
		}
		public, keyErr := c.PublicKey()
		switch {
		case keyErr != nil || !slices.ContainsFunc(meter.Keys, func(k *keys.PrivateKey) bool { return k.Public().Equal(public) }):
			err = fmt.Errorf("the client's certificate %v is not for the private key given", c.Serial())
		case public.Suite() != keys.Suite(meter.Model.Suite):
			err = fmt.Errorf("the client's key is %v, which cannot be used with a meter of suite %v", public, meter.Model.Suite)
		default:
			return c, nil
		}
	}
	return nil, hint.Suggest(err, hint.MeterGiveSigningKey)
}
