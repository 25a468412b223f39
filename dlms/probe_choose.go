package dlms

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// restartedCounter is the highest invocation counter that a meter has reached at the
// end of HLS if it began that association at 0 or 1.
const restartedCounter = 5

// chooseAssociation sets the client address and the mechanism. It returns an error
// if the meter lists its associations and the probe may not or cannot use any.
func (p *prober) chooseAssociation() error {
	p.chooseSigningAddress()
	var usable []ProbedAssociation
	var others []string
	for _, a := range p.Associations {
		if a.Mechanism == nil || *a.Mechanism == NoAuthentication || security.Mechanism(*a.Mechanism).Signs() || a.ClientAddress == 0 {
			continue
		}
		if !p.mayChange("client_address") && a.ClientAddress != p.Model.ClientAddress {
			continue
		}
		if p.mayUse(*a.Mechanism) {
			usable = append(usable, a)
		} else {
			others = append(others, fmt.Sprintf("%v (client %d)", *a.Mechanism, a.ClientAddress))
		}
	}
	if len(usable) == 0 {
		if len(others) == 0 || !p.mayChange("mechanism") {
			return nil
		}
		return fmt.Errorf("the meter offers only %s; each needs a secret that was not given, or is weak and must be named in the setting mechanism", strings.Join(others, ", "))
	}
	chosen := slices.MaxFunc(usable, func(a, b ProbedAssociation) int { return p.rank(a) - p.rank(b) })
	p.Model.ClientAddress = chosen.ClientAddress
	p.Model.Mechanism = chosen.Mechanism
	return nil
}

// rank prefers the management client, and then the suite's default mechanism.
func (p *prober) rank(a ProbedAssociation) int {
	rank := 0
	if a.ClientAddress == p.Model.ClientAddress {
		rank += 2
	}
	if security.Mechanism(*a.Mechanism) == p.Model.mechanism() {
		rank++
	}
	return rank
}

// mayUse never allows LLS or a weak mechanism that the caller did not name: anyone
// on the line could otherwise make the probe send a password.
func (p *prober) mayUse(m Mechanism) bool {
	secrets := &p.config.Secrets
	switch {
	case !p.mayChange("mechanism"):
		return security.Mechanism(m) == p.Model.mechanism()
	case m == HLSGMAC, m == HLSCMAC:
		return len(secrets.GUEK) > 0 || !p.hasCredentials()
	case m == HLSSHA256, m == HLSStreebog:
		return len(secrets.HLSSecret) > 0 || !p.hasCredentials()
	}
	return false
}

func (p *prober) chooseSigningAddress() {
	i := slices.IndexFunc(p.Associations, func(a ProbedAssociation) bool {
		return a.Mechanism != nil && security.Mechanism(*a.Mechanism).Signs() && a.ClientAddress != 0
	})
	if i >= 0 && p.mayChange("signing_address") {
		p.Model.SigningAddress = p.Associations[i].ClientAddress
	}
}

// chooseSecuritySetup sets the Security setup object and what follows from it.
// own is the one that the current association names, or zero.
func (p *prober) chooseSecuritySetup(own ObjectName) {
	m := &p.Model
	if p.mayChange("security_setup") {
		m.SecuritySetup = p.bestSecuritySetup(own)
	}
	s := p.securitySetup(m.SecuritySetup)
	if s == nil {
		if p.Authenticated {
			p.notef("Client %d finds no Security setup object at %v, so it can manage neither keys nor certificates.", m.ClientAddress, m.SecuritySetup)
		}
		return
	}
	if p.Title == nil && s.Title != nil && *s.Title != (systitle.Title{}) {
		p.Title = s.Title
	}
	if p.Authenticated && p.Title != nil && s.Title != nil && *s.Title != *p.Title {
		p.notef("The meter associated as %v, but Security setup %v has the system title %v. It cannot be personalised until the two agree.", *p.Title, s.Name, *s.Title)
	}
	p.chooseSuite(s)
	if s.Requests != nil && p.mayChange("protection") {
		m.Protection |= *s.Requests
	}
	if s.Responses != nil && s.Responses.Has(Signed) && p.mayChange("signed_replies") {
		m.SignedReplies = true
	}
}

func (p *prober) bestSecuritySetup(own ObjectName) ObjectName {
	m := &p.Model
	for _, a := range p.Associations {
		isOurs := a.ClientAddress == m.ClientAddress && (a.Mechanism == nil || security.Mechanism(*a.Mechanism) == m.mechanism())
		if isOurs && own == (ObjectName{}) {
			own = a.SecuritySetup
		}
	}
	switch {
	case own != ObjectName{}:
		p.guessedSetup = false
		return own
	case len(p.SecuritySetups) == 0, p.securitySetup(m.SecuritySetup) != nil:
		return m.SecuritySetup
	}
	// Nothing says which is this client's, so prefer one whose suite has certificates.
	i := slices.IndexFunc(p.SecuritySetups, func(s ProbedSecuritySetup) bool { return s.Suite != nil && hasCertificates(*s.Suite) })
	guess := p.SecuritySetups[max(i, 0)].Name
	p.guessedSetup = len(p.SecuritySetups) > 1
	return guess
}

func hasCertificates(s Suite) bool { return s != Suite0 && s != Suite8 }

func (p *prober) chooseSuite(s *ProbedSecuritySetup) {
	suite := s.Suite
	if suite == nil && s.Version != nil && *s.Version == 0 {
		suite = new(Suite0) // version 0 has no other
	}
	switch {
	case suite == nil || *suite == p.Model.Suite:
	case p.Authenticated:
		p.notef("Security setup %v says suite %v, but the meter accepted suite %v, which the model keeps.", s.Name, *suite, p.Model.Suite)
	case p.mayChange("suite"):
		p.Model.Suite = *suite
	}
}

// chooseCounter prefers the counter with the same instance as the Security setup,
// which is how the companion profiles pair them.
func (p *prober) chooseCounter() {
	m := &p.Model
	paired := counterName(m.SecuritySetup[4])
	switch {
	case !p.mayChange("counter_object"):
	case p.counter(paired) != nil:
		m.CounterObject = paired
	case p.counter(m.CounterObject) != nil:
	case len(p.Counters) > 0:
		// A counter that is too high is harmless, and one that is too low fails.
		m.CounterObject = slices.MaxFunc(p.Counters, func(a, b ProbedCounter) int { return cmp.Compare(a.Value, b.Value) }).Name
	default:
		m.CounterObject = ObjectName{}
		p.notef("The public client can read no invocation counter, so only the client's own record is used.")
	}
}

// chooseTolerances enables the workarounds that the meter's behaviour shows it needs.
// nextCounter is the lowest invocation counter that it had not used after HLS.
func (p *prober) chooseTolerances(ctx context.Context, c *Client, nextCounter uint32) {
	m := &p.Model
	isC := p.gurux && hasCertificates(m.Suite) && p.exportsLikeGuruxC(ctx, c)
	// GuruxDLMS.c keeps its counter, so a low one only shows that the meter is new.
	startedAgain := nextCounter > 0 && nextCounter <= restartedCounter && !isC
	switch {
	case !p.mayChange("reuses_counters"):
	case c.association.repeatedCounter:
		m.ReusesCounters = true
		p.notef("The meter used one invocation counter twice, which weakens its keys. The model tolerates that with reuses_counters.")
	case startedAgain && p.gurux:
		m.ReusesCounters = true
		p.notef("The meter's own invocation counter is near 0. Gurux's Java and .NET servers restart it in each association, which weakens their keys. The model tolerates that with reuses_counters.")
	case startedAgain:
		p.notef("The meter's own invocation counter is near 0. If a second probe says so too, the meter restarts it, and the model needs reuses_counters.")
	}
	if !p.gurux {
		return
	}
	if p.mayChange("dialect") {
		m.Dialect = DialectGurux
		p.notef("The meter answers a release request as Gurux's libraries do, so the model has their dialect.")
	}
	// Only an import could confirm these faults, but the probe must not change the meter.
	if isC && p.mayChange("no_sub_ca") {
		m.NoSubCA = true
		p.notef("The meter answers an export as GuruxDLMS.c does. That library refuses CA certificates, so the model has no_sub_ca.")
	}
	if isC {
		p.notef("Once its clock is set, GuruxDLMS.c refuses a certificate that expires after 2049 or never. Use templates with a shorter validity.")
	}
}

// exportsLikeGuruxC recognises GuruxDLMS.c by its answer to an export, which changes nothing.
func (p *prober) exportsLikeGuruxC(ctx context.Context, c *Client) bool {
	c.config.Model.SecuritySetup = p.Model.SecuritySetup
	_, err := c.export(ctx, ByEntity(MeterEntity, SigningKey, c.meterTitle).id)
	return errors.Is(err, errEmptyExport)
}

// noteMissingCertificates adds a note if the meter cannot be personalised.
func (p *prober) noteMissingCertificates() {
	s := p.securitySetup(p.Model.SecuritySetup)
	switch {
	case s == nil:
	case s.Version != nil && *s.Version == 0:
		p.notef("Security setup %v has version 0, so the meter has no certificates and cannot be personalised. Its symmetric keys can be replaced by key transfer.", s.Name)
	case s.Suite != nil && !hasCertificates(*s.Suite):
		p.notef("Security setup %v uses suite %v, which has no certificates. Its symmetric keys can be replaced by key transfer.", s.Name, *s.Suite)
	}
}
