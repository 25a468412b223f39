package gbcs

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Command is a [NewKey], [StoreCert], [ReadCert], [ListAnchors] or [ReplaceAnchors].
type Command interface {
	// check refuses what the device would refuse, or what would harm it.
	check(device systitle.Title) error
	// encode returns the message code and the payload.
	encode(counter uint64) (uint16, []byte)
	// signed is false if the broker's MAC alone authorises the command.
	signed() bool
}

// NewKey (CS02c) makes a device generate a key pair, and answer with its CSR. The
// device uses its old key until [StoreCert] gives it the certificate of the new one.
type NewKey struct {
	Usage cert.KeyUsage // cert.DigitalSignature or cert.KeyAgreement
}

// StoreCert (CS02d) gives a device the certificate of the key pair that it has generated.
type StoreCert struct {
	Certificate *cert.Certificate
}

// ReadCert (CS02e) asks a device for one of its own certificates.
type ReadCert struct {
	Usage cert.KeyUsage // cert.DigitalSignature or cert.KeyAgreement
}

// ListAnchors (CS02a) asks a device whose keys are in the cells of some roles.
type ListAnchors struct {
	// Sender is the cell whose key authorises the command: a signing cell, or the
	// broker's key-agreement cell for a command that has only a MAC.
	Sender Cell
	Roles  []Role
	// Extended selects CS02f, which can also list the load controller's cells.
	Extended bool
}

// ReplaceAnchors (CS02b, or CS02g for the load controller's cells) puts other keys in
// a device's cells. The roles of the sender and of the cells decide the message code.
type ReplaceAnchors struct {
	Sender  Cell // as in [ListAnchors]
	Anchors []Anchor
	// Path holds the CAs between the root and the new certificates.
	Path   []*cert.Certificate
	Floors []Floor
	// At is when the device is to execute the command, or zero for at once.
	// cert.Indefinite() cancels the future-dated command that the device holds.
	At time.Time
	// SkipTimeChecks makes the device accept certificates that are expired or not yet valid.
	SkipTimeChecks bool
}

// An Anchor is a certificate and the cell that it is for. The two may differ in role:
// the broker's certificates fill a new device's supplier cells.
type Anchor struct {
	Cell        Cell
	Certificate *cert.Certificate
}

func (NewKey) signed() bool           { return true }
func (StoreCert) signed() bool        { return true }
func (ReadCert) signed() bool         { return true }
func (c ListAnchors) signed() bool    { return c.Sender != brokerMAC }
func (c ReplaceAnchors) signed() bool { return c.Sender != brokerMAC }

func (c NewKey) check(systitle.Title) error   { return checkUsage(c.Usage) }
func (c ReadCert) check(systitle.Title) error { return checkUsage(c.Usage) }

func checkUsage(usage cert.KeyUsage) error {
	if usage != cert.DigitalSignature && usage != cert.KeyAgreement {
		return fmt.Errorf("the key usage must be either digitalSignature or keyAgreement, not %q", usage)
	}
	return nil
}

// checkEndEntity checks what the certificates of devices and of organisations share,
// and returns the holder.
func checkEndEntity(c *cert.Certificate) (systitle.Title, error) {
	if c == nil {
		return systitle.Title{}, errors.New("a certificate is missing")
	}
	if c.IsCA() {
		return systitle.Title{}, fmt.Errorf("%v is a CA", c.Subject())
	}
	key, err := c.PublicKey()
	if err != nil || key.Suite() != keys.P256 || c.Algorithm().Suite() != keys.P256 {
		return systitle.Title{}, errors.New("GBCS needs a P-256 key, signed with ecdsa-with-SHA256")
	}
	if err := checkUsage(c.KeyUsage()); err != nil {
		return systitle.Title{}, err
	}
	return c.Title()
}

func (c StoreCert) check(device systitle.Title) error {
	holder, err := checkEndEntity(c.Certificate)
	if err != nil {
		return fmt.Errorf("the certificate to store: %w", err)
	}
	if holder != device {
		return fmt.Errorf("the certificate to store is for %v, not for the device %v", holder, device)
	}
	names, _ := c.Certificate.Extensions().SubjectAltNames() // a malformed extension names no device
	for _, name := range names {
		if module, ok := name.HardwareModule(); ok && slices.Equal(module.Serial, device[:]) {
			return nil
		}
	}
	return errors.New("the certificate to store is not a GBCS device certificate: it does not name the device in a hardwareModuleName")
}

func checkSender(sender Cell) error {
	if sender != brokerMAC && sender != (Cell{Role: sender.Role, Usage: cert.DigitalSignature}) {
		return fmt.Errorf("the cell %q cannot authorise a command: only a signing key or the broker's key-agreement key can", sender)
	}
	if sender.Role == Root || sender.Role == IssuingCA || sender.Role > LoadController {
		return fmt.Errorf("the role %v has no cell that authorises commands", sender.Role)
	}
	return nil
}

func (c ListAnchors) check(systitle.Title) error {
	if len(c.Roles) == 0 {
		return errors.New("no role was given")
	}
	for i, role := range c.Roles {
		if slices.Contains(c.Roles[:i], role) {
			return fmt.Errorf("the role %v is given twice", role)
		}
		if role == LoadController && !c.Extended {
			return errors.New("only the extended command, CS02f, lists the load controller's cells")
		}
	}
	return checkSender(c.Sender)
}

// mode returns the mode that lets the sender replace all the cells.
func (c ReplaceAnchors) mode() (mode, bool) {
	return findMode(func(m mode) bool {
		outside := func(a Anchor) bool { return !m.anyRole && a.Cell.Role != m.target }
		return m.sender == c.Sender.Role && !slices.ContainsFunc(c.Anchors, outside)
	})
}

func (c ReplaceAnchors) check(systitle.Title) error {
	if err := checkSender(c.Sender); err != nil {
		return err
	}
	if len(c.Anchors) == 0 {
		return errors.New("no new certificate was given")
	}
	if len(c.Path) == 0 || slices.Contains(c.Path, nil) {
		return errors.New("the certificate of the issuing CA is missing")
	}
	if year := c.At.UTC().Year(); year < 1 || year > 9999 {
		return fmt.Errorf("the year %d is out of range", year)
	}
	var roles []Role
	for i, a := range c.Anchors {
		if err := c.checkAnchor(a, c.Anchors[:i]); err != nil {
			return fmt.Errorf("the certificate for the cell %q: %w", a.Cell, err)
		}
		if !slices.Contains(roles, a.Cell.Role) {
			roles = append(roles, a.Cell.Role)
		}
	}
	if _, allowed := c.mode(); !allowed {
		return fmt.Errorf("no command lets the role %v replace the cells of %v", c.Sender.Role, roles)
	}
	for i, floor := range c.Floors {
		switch {
		case !slices.Contains(roles, floor.Role):
			return fmt.Errorf("the role %v has a floor, but no new certificate", floor.Role)
		case slices.ContainsFunc(c.Floors[:i], func(f Floor) bool { return f.Role == floor.Role }):
			return fmt.Errorf("the role %v has two floors", floor.Role)
		case floor.TopUp != nil && floor.Role != Supplier:
			return fmt.Errorf("only the supplier has a floor for top-ups, not the role %v", floor.Role)
		case floor.Counter == maxCounter:
			return fmt.Errorf("the floor of the role %v leaves it no originator counter", floor.Role)
		}
	}
	return nil
}

// checkAnchor matters because a device replaces its cells one by one. One bad
// certificate leaves a role with some old keys and some new ones.
func (c ReplaceAnchors) checkAnchor(a Anchor, earlier []Anchor) error {
	holder, err := checkEndEntity(a.Certificate)
	if err != nil {
		return err
	}
	switch {
	case a.Cell.Role == Root || a.Cell.Role == IssuingCA || a.Cell.Role > LoadController:
		return errors.New("this role has no cell for an organisation's key")
	case a.Certificate.KeyUsage() != a.Cell.Usage:
		return fmt.Errorf("its key usage is %v", a.Certificate.KeyUsage())
	case a.Cell.TopUp && (a.Cell.Role != Supplier || a.Cell.Usage != cert.KeyAgreement):
		return errors.New("only the supplier has a top-up cell, and it is for key agreement")
	}
	if id, _ := a.Certificate.Extensions().SubjectKeyID(); len(id) != keyIDSize {
		return fmt.Errorf("its subjectKeyIdentifier has %d bytes, and GBCS needs %d", len(id), keyIDSize)
	}
	for _, other := range earlier {
		otherHolder, _ := other.Certificate.Title() // it has passed this check
		if other.Cell == a.Cell {
			return errors.New("the cell is given twice")
		}
		if other.Cell.Role == a.Cell.Role && otherHolder != holder {
			return fmt.Errorf("it is of %v, but another cell of this role gets a certificate of %v", holder, otherHolder)
		}
	}
	_, err = chain.Verify(a.Certificate, chain.Options{Anchors: c.Path, Time: c.validationTime(a.Certificate)})
	return err
}

const keyIDSize = 8

// validationTime returns the time at which the device will validate a certificate. If
// it does not check the time, any time in the validity of the whole path will do.
func (c ReplaceAnchors) validationTime(certificate *cert.Certificate) time.Time {
	if !c.SkipTimeChecks && !c.At.Equal(cert.Indefinite()) {
		return c.At // zero means now
	}
	start := certificate.NotBefore()
	for _, ca := range c.Path {
		if ca.Subject().Equal(certificate.Issuer()) && ca.NotBefore().After(start) {
			start = ca.NotBefore()
		}
	}
	return start
}
