package dlms

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// A Model holds the settings that differ between makes of meter. Start from
// [NewModel]: the zero Model is not usable.
type Model struct {
	Suite Suite
	// Mechanism is nil for the suite's default: GMAC, or CMAC in suite 8 and
	// Streebog in suite 9.
	Mechanism *Mechanism
	Dialect   Dialect
	// Protection is applied to each request. Replies must have ReplyProtection or, if
	// that is nil, the authentication and encryption of requests. They must also be
	// signed if SignedReplies is set.
	Protection      Protection
	ReplyProtection *Protection
	SignedReplies   bool
	// AccessRights makes the client read the object list, and add the protection that
	// the meter requires for each attribute and method (Green Book Table 35).
	AccessRights bool
	// KeySource is the key of requests and replies after the handshake: UnicastKey,
	// WrappedKey, OnePassKey or StaticKey. The last three use AddressedCiphering.
	KeySource KeySource
	// PreEstablished means that the management client has no AARQ, no HLS and no
	// release. MaxPDU and Conformance must then be the meter's.
	PreEstablished bool
	// UserID, if not nil, is the client user that the AARQ names.
	UserID *uint8
	// SignHLS signs the answer to the meter's challenge even where other
	// requests are not signed.
	SignHLS bool
	// Ciphering is the form of ciphered requests, and Handshake that of the
	// association, HLS and release, if it differs.
	Ciphering, Handshake Ciphering
	// Compression applies V.44 to the ciphered requests after the handshake, in suites
	// 1 and 2. It needs a general form, so AnyCiphering then means GeneralGloCiphering.
	Compression bool
	// DedicatedKey gives each association a key of its own.
	DedicatedKey bool
	// ReusesCounters tolerates a peer that uses an invocation counter twice: for
	// its answer to a challenge and the APDU around it, or in two associations.
	ReusesCounters bool
	// NoSubCA leaves the Sub-CA out of a personalisation, for a meter that refuses
	// CA certificates or trusts the Sub-CA without listing it.
	NoSubCA bool

	// ClientAddress is the management client. SigningAddress is the one that
	// authenticates by signature, or 0 for the same.
	ClientAddress, SigningAddress, PublicAddress uint16
	// ServerAddress is the logical device.
	ServerAddress uint16
	// PhysicalAddress is the lower HDLC address, or 0 for none. AddressSize is
	// 1, 2 or 4 bytes, or 0 for the shortest. MaxInfo is the HDLC information
	// field to propose, or 0 to leave it at 128 bytes.
	PhysicalAddress, AddressSize, MaxInfo uint16

	SecuritySetup, Association ObjectName
	// CounterObject holds the last invocation counter that the meter accepted. If it
	// is zero, the counter is not read.
	CounterObject ObjectName
	// ConfirmationMethod is key_agreement_confirmation, to which
	// R 1323565.1.032 gives no number.
	ConfirmationMethod uint8

	// MaxPDU is the longest APDU that this side accepts.
	MaxPDU uint16
	// Conformance is the conformance block: the services that this side offers.
	Conformance uint32
	// MaxCounterJump limits how far the counter that a meter reports may raise the
	// recorded invocation counter. That report is not authenticated.
	MaxCounterJump uint32

	// Timeout limits each wait for the meter. Deadline, unless it is 0, limits a
	// whole connection. An HDLC frame is sent again after Retransmit.
	Timeout, Deadline, Retransmit time.Duration
}

// NewModel returns the default settings for a suite.
func NewModel(s Suite) Model {
	return Model{
		Suite:              s,
		Protection:         Authenticated | Encrypted,
		ClientAddress:      1,
		PublicAddress:      16,
		ServerAddress:      1,
		SecuritySetup:      ObjectName{0, 0, 43, 0, 0, 255},
		Association:        ObjectName{0, 0, 40, 0, 0, 255},
		CounterObject:      ObjectName{0, 0, 43, 1, 0, 255},
		ConfirmationMethod: 9,
		MaxPDU:             1024,
		Conformance:        uint32(apdu.AllServices),
		MaxCounterJump:     1_000_000,
		Timeout:            15 * time.Second,
		Deadline:           10 * time.Minute,
		Retransmit:         3 * time.Second,
	}
}

// PublicClient returns the model of the meter's public client, which has neither
// authentication nor protection.
func (m *Model) PublicClient() Model {
	public := *m
	public.ClientAddress = m.PublicAddress
	public.Mechanism = new(NoAuthentication)
	public.Protection = 0
	public.ReplyProtection = nil
	public.SignedReplies = false
	public.AccessRights = false
	public.KeySource = UnicastKey
	public.PreEstablished = false
	public.UserID = nil
	public.DedicatedKey = false
	return public
}

// Replies returns the protection that replies must have.
func (m *Model) Replies() Protection {
	required := m.Protection &^ Signed
	if m.ReplyProtection != nil {
		required = *m.ReplyProtection
	}
	if m.SignedReplies {
		required |= Signed
	}
	return required
}

func (m *Model) mechanism() security.Mechanism {
	switch {
	case m.Mechanism != nil:
		return security.Mechanism(*m.Mechanism)
	case m.PreEstablished:
		return security.NoAuthentication
	}
	return security.Suite(m.Suite).Mechanism()
}

// protects reports whether any request or reply may be protected, which needs a
// ciphered application context (Green Book 9.2.7.2.3).
func (m *Model) protects() bool { return m.Protection != 0 || m.Replies() != 0 || m.AccessRights }

// ciphers reports whether requests are authenticated, encrypted or both.
func (m *Model) ciphers() bool { return m.Protection&^Signed != 0 }

// usesCounter reports whether an association needs invocation counters.
func (m *Model) usesCounter() bool {
	return m.ciphers() || m.AccessRights || m.mechanism() == security.HLSGMAC || m.mechanism() == security.HLSCMAC
}

// A Ciphering is a form of ciphered APDU.
type Ciphering uint8

// The forms.
const (
	AnyCiphering             Ciphering = iota // a client uses service-specific ciphering; a meter accepts every form
	ServiceSpecificCiphering                  // glo-get-request and its like
	GeneralGloCiphering                       // general-glo-ciphering, or general-ded-ciphering
	AddressedCiphering                        // general-ciphering, which names both parties
)

var cipherings = []string{"any", "service-specific", "general-glo", "general-ciphering"}

// String returns the form's name in a model file.
func (c Ciphering) String() string { return nameAt(cipherings, c) }

func nameAt[N ~uint8](names []string, n N) string {
	if int(n) < len(names) {
		return names[n]
	}
	return strconv.Itoa(int(n))
}

func indexOf[N ~uint8](names []string, text string) (N, error) {
	for i, name := range names {
		if strings.EqualFold(strings.TrimSpace(text), name) {
			return N(i), nil
		}
	}
	return 0, fmt.Errorf("%.40q is not one of %s", text, strings.Join(names, ", "))
}
