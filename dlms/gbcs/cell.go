package gbcs

import (
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
)

// A Role is what a party is to a device. An organisation's certificate has it as its
// OU, in two hex digits.
type Role uint8

// The roles.
const (
	Root Role = iota
	Recovery
	Supplier
	NetworkOperator
	Broker // the access control broker
	ChangeOfSupplier
	WANProvider
	IssuingCA
	LoadController
)

var roleNames = [...]string{
	"root", "recovery", "supplier", "network-operator", "broker", "change-of-supplier", "wan-provider", "issuing-ca", "load-controller",
}

// ParseRole reads a role's name, or its number as a certificate's OU has it, such as 02.
func ParseRole(text string) (Role, error) {
	text = strings.ToLower(strings.TrimSpace(text))
	for role, name := range roleNames {
		if text == name || text == fmt.Sprintf("%02x", role) {
			return Role(role), nil
		}
	}
	return 0, fmt.Errorf("invalid role %.40q: use one of %s", text, strings.Join(roleNames[:], ", "))
}

// String returns the name that [ParseRole] reads, such as network-operator.
func (r Role) String() string {
	if int(r) < len(roleNames) {
		return roleNames[r]
	}
	return fmt.Sprintf("role-%d", uint8(r))
}

// A Cell is a trust anchor cell: the place in a device for one public key of one role.
type Cell struct {
	Role Role
	// Usage is cert.DigitalSignature, cert.KeyAgreement or, for the root, cert.KeyCertSign.
	Usage cert.KeyUsage
	// TopUp marks the supplier's second key-agreement cell, for prepayment top-ups.
	TopUp bool
}

// String returns a description such as "supplier keyAgreement (top-up)".
func (c Cell) String() string {
	text := c.Role.String()
	if c.Usage != 0 {
		text += " " + c.Usage.String()
	}
	if c.TopUp {
		text += " (top-up)"
	}
	return text
}

// brokerMAC is the cell that authorises a command with a MAC and no signature.
var brokerMAC = Cell{Role: Broker, Usage: cert.KeyAgreement}

// A Floor is the originator counter that a role's next command must exceed.
type Floor struct {
	Role    Role
	Counter uint64
	TopUp   *uint64 // the floor for top-up commands, if there is one
}
