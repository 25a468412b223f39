package simulator

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/systitle"
)

// An association is one client's session. Its methods run under the meter's lock.
type association struct {
	meter            *Meter
	address          uint16 // the client's
	public, ciphered bool
	ended            bool
	client           systitle.Title
	party            security.Party
	aarqCertificates []security.Certified // valid for this association only
	negotiated       apdu.Initiate        // the conformance block and PDU size for replies
	general          apdu.GeneralTransfer
	blocks           apdu.Responder
	userID           *uint8

	thirdParty *systitle.Title // the originator of the present request, unless that is the client
	transfer   transferProtection

	mechanism         security.Mechanism
	hls               *security.HLS // until the client has answered the challenge
	handshakeCounters []uint32
	agreements        map[security.KeyID]*security.Agreement // awaiting confirmation
}

// A rejection is the reason why an AARQ fails, with the diagnostic for the AARE.
type rejection struct {
	diagnostic apdu.Diagnostic
	detail     *apdu.ServiceError
	error
}

func (r rejection) Unwrap() error { return r.error }

func reject(d apdu.Diagnostic, format string, args ...any) error {
	return rejection{diagnostic: d, error: fmt.Errorf(format, args...)}
}

func (m *Meter) newAssociation(address uint16) *association {
	counter := security.CounterFunc(m.nextCounter) // it never restarts, so it can serve the master key too
	return &association{
		meter: m, address: address, public: address == m.config.Model.PublicAddress,
		party: security.Party{Suite: m.suite, Title: m.config.Title, Counter: counter, KEKCounter: counter, ReplayWindow: &m.guard},
	}
}

// associate answers an AARQ. The association is nil if it is rejected.
func (m *Meter) associate(address uint16, message []byte) (*association, []byte) {
	aarq, err := apdu.ParseAARQ(message)
	if err != nil {
		return nil, m.exception(apdu.NotSupported, err)
	}
	a := m.newAssociation(address)
	a.ciphered = aarq.Context == apdu.CipheredContext
	a.mechanism = security.Mechanism(aarq.Mechanism)
	a.userID = aarq.UserID
	aare := apdu.AARE{Party: apdu.Party{Context: aarq.Context}}
	err = a.checkAARQ(address, aarq)
	if err == nil {
		err = a.negotiate(aarq, &aare)
	}
	if err == nil {
		return a, aare.Marshal()
	}
	if _, stale := errors.AsType[*security.StaleError](err); stale {
		return nil, m.exception(apdu.StaleCounter, err)
	}
	m.logf("refused an association: %v", err)
	aare = apdu.AARE{Party: apdu.Party{Context: aarq.Context}, Rejected: true, Diagnostic: apdu.NoReason}
	if r, ok := errors.AsType[rejection](err); ok {
		aare.Diagnostic = r.diagnostic
		if r.detail != nil {
			aare.User = r.detail.Marshal()
		}
	}
	return nil, aare.Marshal()
}

// checkAARQ checks the client's address, application context, mechanism, system title
// and certificate.
func (a *association) checkAARQ(address uint16, aarq apdu.AARQ) (err error) {
	m := a.meter
	a.reloadKeys()
	switch {
	case !a.public && address != m.config.Model.ClientAddress && address != m.config.Model.SigningAddress:
		return fmt.Errorf("there is no client address %d", address)
	case a.public && a.ciphered, !a.ciphered && (aarq.Context != apdu.PlainContext || a.policy() != 0):
		return reject(apdu.ContextNotSupported, "client %d may not use application context %d", address, aarq.Context)
	}
	if err := a.checkMechanism(address); err != nil {
		if a.mechanism == security.NoAuthentication {
			return reject(apdu.MechanismRequired, "%w", err)
		}
		return reject(apdu.MechanismNotRecognised, "%w", err)
	}
	if a.ciphered || a.mechanism.IsHLS() && !a.mechanism.IsWeak() {
		a.client, err = systitle.FromBytes(aarq.Title)
		if err != nil || a.client == m.config.Title {
			return reject(apdu.TitleNotRecognised, "the client's system title is missing, or is the meter's own")
		}
	}
	if err := a.checkIdentity(aarq); err != nil {
		return err
	}
	if aarq.Certificate != nil {
		if err := a.acceptAARQCertificate(aarq.Certificate); err != nil {
			return reject(apdu.QualifierNotRecognised, "the certificate in the AARQ: %w", err)
		}
	}
	return nil
}

// checkIdentity refuses a management client whose system title is not registered
// (R 1323565.1.032, 6.2), or who is not the model's client user.
func (a *association) checkIdentity(aarq apdu.AARQ) error {
	m := a.meter
	title, _ := systitle.FromBytes(aarq.Title)
	user := m.config.Model.UserID
	switch {
	case a.public:
	case !m.isRegistered(title):
		return reject(apdu.TitleNotRecognised, "the client's system title %v is not registered", title)
	case user != nil && (aarq.UserID == nil || *aarq.UserID != *user):
		return reject(apdu.UserNotRecognised, "the AARQ does not name the client user %d", *user)
	}
	return nil
}

func (a *association) checkMechanism(address uint16) error {
	model := &a.meter.config.Model
	allowed := a.mechanism.IsHLS() && !a.mechanism.IsWeak()
	switch {
	case a.public:
		allowed = a.mechanism == security.NoAuthentication
	case model.SigningAddress != 0 && model.SigningAddress != model.ClientAddress && (address == model.SigningAddress || a.mechanism.Signs()):
		allowed = address == model.SigningAddress && a.mechanism.Signs()
	case model.Mechanism != nil:
		allowed = a.mechanism == security.Mechanism(*model.Mechanism) || a.mechanism.Signs()
	}
	if !allowed {
		return fmt.Errorf("client %d may not use the mechanism %v", address, a.mechanism)
	}
	return a.party.CheckMechanism(a.mechanism)
}

// acceptAARQCertificate validates the client's signing certificate from the AARQ.
func (a *association) acceptAARQCertificate(der []byte) error {
	c, err := cert.Parse(der)
	if err != nil {
		return err
	}
	if title, _ := c.Title(); title != a.client || c.IsCA() || dlms.KeyTypeOf(c) != dlms.SigningKey {
		return fmt.Errorf("it is not a signing certificate of %v", a.client)
	}
	a.aarqCertificates = security.NewKeyRing(nil, []*cert.Certificate{c}).Certified
	return a.meter.validate(c)
}

// negotiate opens the InitiateRequest, starts the authentication, and fills in
// the AARE.
func (a *association) negotiate(aarq apdu.AARQ, aare *apdu.AARE) error {
	m := a.meter
	opened, err := a.open(aarq.User, a.policy().Request()&^security.Signed, true)
	if errors.Is(err, security.ErrPolicy) {
		return err
	}
	if err != nil {
		return rejection{apdu.NoReason, &apdu.CannotDecipher, err}
	}
	if detail, err := a.negotiateContext(opened); err != nil {
		return rejection{apdu.NoReason, &detail, err}
	}
	switch {
	case a.mechanism == security.LLS:
		err = a.party.CheckPassword(aarq.Value)
	case a.mechanism.IsHLS():
		aare.Mechanism = aarq.Mechanism
		aare.Value = a.mechanism.NewChallenge()
		aare.Diagnostic = apdu.AuthenticationRequired
		a.hls, err = a.party.NewHLS(security.Server, a.mechanism, a.client, aare.Value, aarq.Value)
	}
	if err != nil {
		return reject(apdu.AuthenticationFailure, "%w", err)
	}
	if a.ciphered || a.mechanism.IsHLS() {
		aare.Title = m.config.Title[:]
	}
	if a.mechanism.Signs() {
		aare.Certificate = m.signingCertificate()
	}
	aare.User, err = a.initiateResponse(opened)
	return err
}

// negotiateContext agrees the conformance block, the PDU size and any dedicated key.
// The ServiceError matters only if there is an error.
func (a *association) negotiateContext(opened protect.Result) (apdu.ServiceError, error) {
	model := &a.meter.config.Model
	proposal, err := apdu.ParseInitiateRequest(opened.Plain)
	a.negotiated = apdu.Initiate{
		Version:     apdu.Version,
		Conformance: proposal.Conformance & apdu.Conformance(model.Conformance) & apdu.AllServices,
		MaxPDU:      uint16(min(proposal.Limit(), int(model.MaxPDU))),
	}
	switch {
	case err != nil:
		return apdu.InitiateRefused, err
	case proposal.Version < apdu.Version:
		return apdu.VersionTooLow, fmt.Errorf("DLMS version %d is too low", proposal.Version)
	case a.negotiated.Conformance&(apdu.CanGet|apdu.CanSet|apdu.CanAction) == 0:
		return apdu.IncompatibleConformance, errors.New("the client proposes no service that the meter has")
	case proposal.Limit() < apdu.MinPDU:
		return apdu.PDUTooShort, fmt.Errorf("a PDU size of %d is too short", proposal.MaxPDU)
	case proposal.DedicatedKey == nil:
		return apdu.ServiceError{}, nil
	case !opened.Protection.Has(security.Authenticated | security.Encrypted):
		return apdu.InitiateRefused, errors.New("an InitiateRequest with a dedicated key must be authenticated and encrypted (Green Book 9.2.5.1)")
	}
	a.party.Dedicated = proposal.DedicatedKey
	return apdu.InitiateRefused, a.party.Suite.CheckKey("dedicated", proposal.DedicatedKey)
}

func (a *association) initiateResponse(request protect.Result) ([]byte, error) {
	response := a.negotiated
	response.MaxPDU = a.meter.config.Model.MaxPDU
	return a.protect(response.MarshalResponse(), a.replyLayers(request.Layers, a.policy().Response()&^security.Signed))
}

// release answers an RLRQ. A ciphered one is checked like any request. A plain one
// is accepted even in a ciphered association, because jDLMS and Gurux's Python
// client send it, and whoever could forge it could also break the link.
func (a *association) release(message []byte) []byte {
	m := a.meter
	request, err := apdu.ParseRelease(apdu.TagRLRQ, message)
	if err != nil {
		return m.exception(apdu.NotSupported, err)
	}
	required := a.policy().Request() &^ security.Signed
	var response []byte
	switch {
	case required != 0 && !protect.IsProtected(request):
		m.logf("tolerated: the RLRQ of a ciphered association is not ciphered")
	case request != nil:
		opened, err := a.open(request, required, true)
		if err == nil {
			response, err = a.initiateResponse(opened)
		}
		if err != nil {
			return m.protectionException(err)
		}
	}
	a.ended = true
	return apdu.MarshalRelease(apdu.TagRLRE, response)
}

// replyToHLS performs passes 3 and 4 of HLS authentication. A wrong answer ends the
// association.
func (a *association) replyToHLS(parameter axdr.Data) (*axdr.Data, error) {
	m := a.meter
	proof, err := parameter.AsOctets()
	if err == nil {
		err = a.hls.Verify(proof)
	}
	if err == nil && !m.config.Model.ReusesCounters && setup.RepeatsCounter(a.mechanism, proof, a.handshakeCounters) {
		err = errors.New("the client uses one invocation counter for its answer and for the APDU around it; reuses_counters would allow that")
	}
	var answer []byte
	if err == nil {
		answer, err = a.hls.Answer()
	}
	if err != nil {
		a.ended = true
		return nil, refuse(apdu.Denied, "%w", err)
	}
	if m.hasFault(RepeatsCounter) && (a.mechanism == security.HLSGMAC || a.mechanism == security.HLSCMAC) {
		m.state.Next--
	}
	a.saveMinCounter()
	a.hls = nil
	return new(axdr.Octets(answer)), nil
}
