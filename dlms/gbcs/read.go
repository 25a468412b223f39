package gbcs

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Message is a command, a response or an alert that concerns certificates.
type Message struct {
	Header dlms.GBCSMessage
	// Protection is what was verified: dlms.Signed, dlms.Authenticated (the MAC) or both.
	Protection dlms.Protection
	// PreCommand marks a command that its sender has yet to sign.
	PreCommand bool

	Command  Command   // nil in a response or an alert
	Response *Response // nil in a command
}

// Read verifies and decodes a message whose code has a [UseCase]. It takes keys and
// certificates from o as dlms.Open does, and does not validate the certificates.
//
// The message must be signed by its originator. A MAC is enough only where GBCS
// allows it: for [ListAnchors] and the broker's own commands. A pre-command has
// neither, and needs o.Unverified. A failure that the device reports is not an error
// of Read: check the Status of the Response.
func Read(apdu []byte, o dlms.OpenOptions) (Message, error) {
	o.Dialect = dlms.DialectGBCS
	// A pre-command ends before the length of the signature.
	completed := append(slices.Clip(apdu), 0)
	isPreCommand := len(apdu) > 0 && !protect.IsGBCS(apdu) && !protect.WellFormed(apdu) && protect.WellFormed(completed)
	if isPreCommand {
		apdu = completed
	}
	// The content decides which protection is required, so it is decoded first. Nothing
	// is returned, or added to a replay state, before that protection is verified.
	m, err := decode(apdu)
	if err != nil {
		return Message{}, err
	}
	m.PreCommand = isPreCommand
	switch {
	case isPreCommand && m.Command == nil:
		return Message{}, fmt.Errorf("this %v ends before its signature", m.Header.Kind)
	case isPreCommand && !o.Unverified:
		return Message{}, hint.Suggest(refusal("this is a pre-command, which has no signature yet"), hint.GBCSReadUnverified)
	}
	if err := m.checkDevice(); err != nil {
		return Message{}, err
	}
	if !o.Unverified {
		o.Require |= m.requiredProtection(protect.IsGBCS(apdu))
	}
	opened, err := dlms.Open(apdu, o)
	if err != nil {
		return Message{}, err
	}
	m.Protection = opened.Protection
	return m, nil
}

// decode reads a message without verifying it.
func decode(apdu []byte) (Message, error) {
	opened, err := dlms.Open(apdu, dlms.OpenOptions{Dialect: dlms.DialectGBCS, Unverified: true})
	if errors.Is(err, dlms.ErrMissing) || err == nil && !isPlainGBCS(opened) {
		return Message{}, hint.Suggest(errors.New("this APDU is not a GBCS message"), hint.GBCSOpenAsAPDU)
	}
	if err != nil {
		return Message{}, err
	}
	header := opened.GBCS
	if UseCase(header.Code) == "" {
		err := fmt.Errorf("the message code %04X is unknown: it is not one of the use cases CS02a to CS02g", header.Code)
		return Message{}, hint.Suggest(err, hint.GBCSOpenAsAPDU)
	}
	isAlertCode := header.Code == codeReplaceAlert || header.Code == codeLoadControllerAlert
	if isAlertCode != (header.Kind == dlms.GBCSAlert) {
		return Message{}, fmt.Errorf("no %v has the message code %04X", header.Kind, header.Code)
	}
	m := Message{Header: *header}
	r := &reader{rest: opened.Plain, err: &err}
	if header.Kind == dlms.GBCSCommand {
		m.Command = r.command(header)
	} else {
		m.Response = r.response(header)
	}
	r.end("the payload")
	if err != nil {
		return Message{}, fmt.Errorf("the payload of this %s %v is invalid: %w", UseCase(header.Code), header.Kind, err)
	}
	return m, nil
}

// isPlainGBCS reports whether an APDU is one GBCS message, with nothing around it but
// its MAC. Otherwise another party's layer could supply the required protection.
func isPlainGBCS(opened dlms.Opened) bool {
	layers := opened.Layers
	return opened.GBCS != nil && (len(layers) == 1 || len(layers) == 2 && layers[0].Kind == dlms.GBCSMAC)
}

func (m Message) requiredProtection(hasMAC bool) dlms.Protection {
	isList := m.Header.Code == codeListAnchors || m.Header.Code == codeListAnchorsExtended
	if m.Command != nil && !m.Command.signed() || m.Response != nil && isList && hasMAC {
		return dlms.Authenticated
	}
	return dlms.Signed
}

// checkDevice checks that a device sends its own CSR or certificate. Otherwise one
// device could get a certificate in the name of another.
func (m Message) checkDevice() error {
	var what string
	var holder systitle.Title
	var err error
	switch {
	case m.Response == nil:
		return nil
	case m.Response.CSR != nil:
		if err := m.Response.CSR.CheckSignature(); err != nil {
			return security.Errorf(dlms.ErrVerify, "the CSR in the response: %w", err)
		}
		what = "CSR"
		holder, err = m.Response.CSR.Title()
	case m.Response.Certificate != nil:
		what = "certificate"
		holder, err = m.Response.Certificate.Title()
	default:
		return nil
	}
	if err != nil {
		return refusal("the %s in the response: %w", what, err)
	}
	if holder != m.Header.Originator {
		return refusal("the response comes from %v, but its %s is for %v", m.Header.Originator, what, holder)
	}
	return nil
}
