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

// A Proof is how far a [Check] came.
type Proof struct {
	Title *systitle.Title `json:"title,omitempty"` // nil if the meter was not reached
	// Certificates are those of the meter's own that validate.
	Certificates []Validated `json:"certificates"`
	// Mechanism names the authentication by signature, once it has succeeded.
	Mechanism string `json:"mechanism,omitempty"`
	// AgreedKey says that a signed request under an agreed key was answered.
	AgreedKey bool `json:"agreed_key"`
	// Untrusted are the certificates of others that the meter should not hold.
	Untrusted []Untrusted `json:"untrusted,omitempty"`
}

// A Validated is a certificate with a valid path and no lint error on it.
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
// lacks that certificate is sent it for the one association. The Proof is never nil.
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
	return refuse("a meter reads no CRL, so remove each with dlmsca meter remove SERIAL",
		"the meter holds revoked or invalid certificates, and trusts them: %s", strings.Join(serials, ", "))
}

// refuseFailedProof marks a wrong signature or tag as the answer no.
func refuseFailedProof(err error) error {
	if errors.Is(err, dlms.ErrVerify) {
		return refusal{err}
	}
	return err
}

// verifyMeter fetches and validates the meter's signing certificate, and returns a
// configuration that can use it. With all, it does the same for the meter's other
// certificates, of which only that for TLS may be absent, and checks those of
// clients and CAs.
func (t Trust) verifyMeter(ctx context.Context, meter dlms.Config, p *Proof, all bool) (dlms.Config, error) {
	own, err := signingCertificate(meter)
	if err != nil {
		return meter, err
	}
	v, err := connect(ctx, meter)
	if err != nil {
		return meter, err
	}
	defer v.close()
	p.Title, meter.MeterTitle = &v.title, &v.title
	if !v.holds(own) {
		meter.Introduction = own
	}
	if t, err = t.withMeterCAs(ctx, v, meter.Certificates, own); err != nil {
		return meter, err
	}
	meter.Certificates = slices.DeleteFunc(slices.Clone(meter.Certificates), func(c *cert.Certificate) bool {
		title, _ := c.Title()
		return title == v.title
	})
	wanted := []profiles.Profile{profiles.DataSign}
	if all {
		wanted = append(wanted, profiles.KeyAgree, profiles.TLS)
		p.Untrusted, err = t.findUntrusted(ctx, v)
		if err != nil {
			return meter, err
		}
	}
	for _, profile := range wanted {
		c, err := v.ownCertificate(ctx, keyTypes[profile])
		if c == nil && err == nil {
			if profile == profiles.TLS {
				continue
			}
			err = refuse("dlmsca meter personalise gives it one", "the meter has none")
		}
		var valid Validated
		if err == nil {
			valid, err = t.validate(ctx, c, profile)
		}
		if err != nil {
			return meter, inStep(err, "validate the %s certificate", profile)
		}
		p.Certificates, meter.Certificates = append(p.Certificates, valid), append(meter.Certificates, c)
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

// signingCertificate returns the client's, for one of its keys.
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
			err = fmt.Errorf("the client's key is %v, which does not go with a meter of suite %v", public, meter.Model.Suite)
		default:
			return c, nil
		}
	}
	return nil, hint.With(err, "--key and --cert are the signing key of --client-title and its certificate (template client-datasign)")
}
