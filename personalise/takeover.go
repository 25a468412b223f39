package personalise

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
	"github.com/dlmsca/dlmsca/vault"
)

// TakeoverOptions say how meters move to a station's PKI.
type TakeoverOptions struct {
	// CrossCertificates lead from the meter's trust anchor to the station's CA or to a
	// CA above it. They are not needed if the station's root is a trust anchor too.
	CrossCertificates []*cert.Certificate
	// NewKeys are sent in place of random ones, such as a fleet's broadcast key. Except
	// for the gbek, one is refused if the vault shows that it is not new to the meter.
	NewKeys dlms.Secrets
}

// A Removed is a certificate that was removed from a meter.
type Removed struct {
	Serial  cert.Serial `json:"serial"`
	Subject string      `json:"subject"`
}

// A takeover is the state that the meters of a takeover share.
type takeover struct {
	*Station
	// crossChain is the station's chain with a cross-certificate in the place of one CA,
	// followed by any issuers of that certificate. It is empty if there is none.
	crossChain []*cert.Certificate
	plan       RekeyPlan
}

// TakeoverTask returns the task that moves a meter from another PKI to the station's.
// The station needs a vault. Each meter's configuration needs its system title, and the
// client's signing key with a certificate from the station's CA. The steps are:
//
//  1. Import the station's CA, or its cross-certificate.
//  2. Replace each key pair that the station's CA has not certified, and import the
//     station's client certificates.
//  3. Replace all secrets, as [RekeyTask] does.
//  4. Remove the certificates of all other clients and Sub-CAs. Those that the station's
//     CA has issued stay, and so do trust anchors.
//  5. Run [Check].
//
// A step is left out if the meter and the vault show that it is done.
func (s *Station) TakeoverTask(ctx context.Context, o TakeoverOptions) (*Task, error) {
	if s.options.Vault == nil {
		return nil, hint.Suggest(errors.New("a takeover needs a vault for the meters' new keys"), hint.RekeyUseVault)
	}
	t := &takeover{Station: s}
	trust := Trust{Anchors: s.chain[len(s.chain)-1:], Intermediates: s.chain}
	t.plan = RekeyPlan{Vault: s.options.Vault, NewKeys: o.NewKeys, Trust: trust, DryRun: s.options.DryRun}
	var err error
	t.crossChain, err = s.crossChainOf(o.CrossCertificates)
	if err != nil {
		return nil, err
	}
	if _, err := (Trust{}).CheckImport(ctx, o.CrossCertificates); err != nil {
		return nil, err
	}
	return &Task{
		kind:      takeoverKind,
		dryRun:    s.options.DryRun,
		checkList: func(meters []Meter) error { return checkDistinct(meters, everyMeter) },
		replaces:  s.Replaces,
		do: func(ctx context.Context, row taskRow) (*Result, error) {
			j := s.newJob(row)
			j.takeover = t
			return j.result, t.run(ctx, j, row.Config)
		},
	}, nil
}

// crossChainOf returns the value of takeover.crossChain.
func (s *Station) crossChainOf(given []*cert.Certificate) ([]*cert.Certificate, error) {
	if len(given) == 0 {
		return nil, nil
	}
	for i, own := range s.chain {
		cross := slices.IndexFunc(given, func(c *cert.Certificate) bool { return isCrossCertificate(c, own) })
		if cross < 0 {
			continue
		}
		path := append(slices.Clone(s.chain[:i]), given[cross])
		for {
			last := path[len(path)-1]
			issuer := slices.IndexFunc(given, func(c *cert.Certificate) bool { return isSignedBy(last, c) && !slices.Contains(path, c) })
			if issuer < 0 {
				return path, nil
			}
			path = append(path, given[issuer])
		}
	}
	return nil, refuse(hint.TakeoverGetCrossCert,
		"no cross-certificate was given: it must have the name and the key of %v or of a CA above it, and another issuer", s.chain[0].Subject())
}

// isCrossCertificate reports whether c certifies the same CA as own, under another issuer.
func isCrossCertificate(c, own *cert.Certificate) bool {
	return isSameCA(c, own) && !c.Issuer().Equal(own.Issuer())
}

// isSameCA reports whether two certificates are for a CA with the same name and key.
func isSameCA(a, b *cert.Certificate) bool {
	aKey, aErr := a.PublicKey()
	bKey, bErr := b.PublicKey()
	return aErr == nil && bErr == nil && a.IsCA() && b.IsCA() && aKey.Equal(bKey) && a.Subject().Equal(b.Subject())
}

func isSignedBy(c, issuer *cert.Certificate) bool {
	key, err := issuer.PublicKey()
	return err == nil && issuer.IsCA() && c.Issuer().Equal(issuer.Subject()) && c.CheckSignature(key) == nil
}

func (t *takeover) run(ctx context.Context, j *job, meter dlms.Config) error {
	if err := t.checkClient(meter); err != nil {
		return err
	}
	rekey, err := startRekey(ctx, t.plan, meter, j.result)
	if err != nil {
		return err
	}
	if err := t.checkNewKeys(ctx, rekey.meter); err != nil {
		return err
	}
	if _, err := j.personalise(ctx, rekey.meter); err != nil {
		return err
	}
	// Secrets from before the takeover are replaced even if this vault has set them,
	// because it may be a copy of the manufacturer's.
	rekey.Before = time.Now()
	for _, c := range j.result.Certificates {
		if c.Profile == profiles.DataSign && c.Existing {
			rekey.Before = c.Recorded
		}
	}
	if err := rekey.replaceAll(ctx); err != nil {
		return err
	}
	// Only now can the manufacturer no longer import its certificates again.
	if err := t.removeForeign(ctx, rekey.meter, j.result); err != nil {
		return err
	}
	if t.options.DryRun {
		return nil
	}
	j.result.Proof, err = Check(ctx, rekey.meter, t.plan.Trust)
	j.result.Warnings = append(j.result.Warnings, j.result.Proof.warnings()...)
	return inStep(err, "check the result")
}

// checkClient refuses a client whose certificate the meter would not accept at the end.
func (t *takeover) checkClient(meter dlms.Config) error {
	own, err := signingCertificate(meter)
	if err != nil {
		return err
	}
	isIssuer := func(issuer *cert.Certificate) bool { return isSignedBy(own, issuer) }
	if !slices.ContainsFunc(slices.Concat(t.chain, t.options.ClientCertificates), isIssuer) {
		return refuse(hint.TakeoverUseOwnClient, "the client's certificate is from %v, not from %v", own.Issuer(), t.chain[0].Subject())
	}
	return nil
}

// checkNewKeys refuses a given secret that the meter came with, because the manufacturer
// would keep its access. The gbek is exempt: an operator may give its own to the factory.
func (t *takeover) checkNewKeys(ctx context.Context, meter dlms.Config) error {
	if !hasSecrets(t.plan.NewKeys) {
		return nil
	}
	record, err := t.plan.Vault.Meter(ctx, *meter.MeterTitle)
	if errors.Is(err, vault.ErrUnknownMeter) { // A dry run has not added it.
		record = vault.NewMeter(*meter.MeterTitle, "", meter.Secrets)
	} else if err != nil {
		return stationError{err}
	}
	for _, name := range rekeyOrder {
		given := t.plan.given(name)
		if given == nil || name == vault.GBEK {
			continue
		}
		k := record.Key(name)
		isGiven := func(value []byte) bool { return bytes.Equal(value, given) }
		if isGiven(k.Value) && k.Origin != vault.Rekeyed || slices.ContainsFunc(k.Earlier, isGiven) {
			return refuse(hint.TakeoverUseUnusedKeys, "the given %s is not new to this meter, so the manufacturer may know it", name)
		}
	}
	return nil
}

// templatesFor adds a template for a TLS key of the meter, which would otherwise keep
// the manufacturer's certificate.
func (t *takeover) templatesFor(conn *session) ([]*templates.Template, error) {
	list := t.options.Templates
	hasKey := slices.ContainsFunc(conn.listed, func(s dlms.StoredCertificate) bool { return s.Entity == dlms.MeterEntity && s.Type == dlms.TLSKey })
	hasTemplate := slices.ContainsFunc(list, func(template *templates.Template) bool { return template.Profile() == profiles.TLS })
	if !hasKey || hasTemplate {
		return list, nil
	}
	tls, err := templates.Builtin("meter-tls")
	return append(slices.Clone(list), tls), err
}

// choosePath returns the CAs that lead from the station's CA to one that the meter holds.
// It returns path, which ends at the station's root, unless the meter needs the cross-certificate.
func (t *takeover) choosePath(conn *session, path []*cert.Certificate) ([]*cert.Certificate, error) {
	if slices.ContainsFunc(path, conn.holds) {
		return path, nil
	}
	if len(t.crossChain) > 0 {
		path = t.crossChain
	}
	anchor := path[len(path)-1].Issuer()
	listsAnchors := slices.ContainsFunc(conn.listed, isListedRoot)
	listsIssuer := slices.ContainsFunc(conn.listed, func(s dlms.StoredCertificate) bool {
		return s.Entity == dlms.CAEntity && s.Subject == anchor.String()
	})
	// Outside a dry run the meter decides, because it may spell names in its own way.
	if t.options.DryRun && listsAnchors && !listsIssuer {
		return nil, refuse(hint.TakeoverGiveCrossCert, "%v is not among the meter's trust anchors", anchor)
	}
	return path, nil
}

func isListedRoot(s dlms.StoredCertificate) bool {
	return s.Entity == dlms.CAEntity && s.Subject == s.Issuer
}

// removeForeign removes the certificates of other PKIs' clients and Sub-CAs.
func (t *takeover) removeForeign(ctx context.Context, meter dlms.Config, result *Result) error {
	conn, err := connect(ctx, meter)
	if err != nil {
		return err
	}
	defer conn.close()
	foreign, err := t.findForeign(ctx, conn)
	if err != nil {
		return err
	}
	for _, s := range foreign {
		if t.options.DryRun {
			result.Planned = append(result.Planned, fmt.Sprintf("remove certificate %v of %s", s.Serial, s.Subject))
			continue
		}
		err := conn.client.RemoveCertificate(ctx, s)
		if errors.Is(err, dlms.ErrRefused) && s.Entity == dlms.CAEntity {
			result.Warnings = append(result.Warnings,
				fmt.Sprintf("the meter refuses to remove the Sub-CA %s, and still trusts it: the factory may have installed it as a trust anchor", s.Subject))
			continue
		}
		if err != nil {
			return inStep(err, "remove certificate %v of %s", s.Serial, s.Subject)
		}
		result.Removed = append(result.Removed, Removed{s.Serial, s.Subject})
	}
	return nil
}

// findForeign returns the certificates to remove, with the clients' before the CAs'.
func (t *takeover) findForeign(ctx context.Context, conn *session) ([]dlms.StoredCertificate, error) {
	var clients, cas []dlms.StoredCertificate
	var needed []string // the issuers of the CAs that stay
	for i, s := range conn.listed {
		if s.Entity == dlms.MeterEntity || isListedRoot(s) {
			continue
		}
		c, err := conn.exportListed(ctx, i)
		if err != nil {
			return nil, err
		}
		switch own := t.isOwn(s, c); {
		case own && s.Entity == dlms.CAEntity:
			needed = append(needed, s.Issuer)
		case own:
		case s.Entity == dlms.CAEntity:
			cas = append(cas, s)
		default:
			clients = append(clients, s)
		}
	}
	// A cross-certificate may be from a Sub-CA, or from a root that has a link certificate.
	for i := 0; i < len(needed); i++ {
		issuer := slices.IndexFunc(cas, func(s dlms.StoredCertificate) bool { return s.Subject == needed[i] })
		if issuer >= 0 {
			needed = append(needed, cas[issuer].Issuer)
			cas = slices.Delete(cas, issuer, issuer+1)
		}
	}
	slices.Reverse(cas) // A CA is imported after its issuer.
	return slices.Concat(clients, cas), nil
}

// isOwn reports whether a listed certificate belongs to the station's PKI. If the meter
// does not export it, c is nil and its names must do.
func (t *takeover) isOwn(s dlms.StoredCertificate, c *cert.Certificate) bool {
	known := slices.Concat(t.chain, t.crossChain, t.options.ClientCertificates)
	if c == nil {
		isCA := func(own *cert.Certificate) bool { return s.Subject == own.Subject().String() }
		return slices.ContainsFunc(known, s.Is) || slices.ContainsFunc(t.chain, isCA) || s.Issuer == t.chain[0].Subject().String()
	}
	isKnown := func(own *cert.Certificate) bool { return bytes.Equal(own.Raw(), c.Raw()) || isSameCA(c, own) }
	return slices.ContainsFunc(known, isKnown) || isSignedBy(c, t.chain[0])
}
