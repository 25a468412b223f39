package security

import (
	"fmt"
	"strings"
)

// Protection is a set of security services.
type Protection byte

// The services, in the order of their bits in a [Policy].
const (
	Authenticated Protection = 1 << iota
	Encrypted
	Signed
)

var protectionNames = []string{"authenticated", "encrypted", "signed"}

// ParseProtection reads "none", or names with commas between them.
func ParseProtection(text string) (Protection, error) {
	var p Protection
	for name := range strings.SplitSeq(strings.ToLower(text), ",") {
		switch strings.TrimSpace(name) {
		case "authenticated":
			p |= Authenticated
		case "encrypted":
			p |= Encrypted
		case "signed":
			p |= Signed
		case "none":
		default:
			return 0, fmt.Errorf("%.20q is not a protection: use none, or a list of authenticated, encrypted and signed", name)
		}
	}
	return p, nil
}

// Has reports whether p includes all of q.
func (p Protection) Has(q Protection) bool { return p&q == q }

// String returns what [ParseProtection] reads.
func (p Protection) String() string {
	var names []string
	for i, name := range protectionNames {
		if p.Has(1 << i) {
			names = append(names, name)
		}
	}
	if names == nil {
		return "none"
	}
	return strings.Join(names, ",")
}

// A Policy is the security_policy attribute (Green Book table 34).
type Policy byte

// NewPolicy returns the policy that requires the given protection of requests and responses.
func NewPolicy(request, response Protection) Policy { return Policy(request&7<<2 | response&7<<5) }

// Request returns what every request must have.
func (p Policy) Request() Protection { return Protection(p>>2) & 7 }

// Response returns what every response must have.
func (p Policy) Response() Protection { return Protection(p >> 5) }

// CheckChange returns an error unless security_activate may replace p by next.
func (p Policy) CheckChange(next Policy) error {
	if next&3 != 0 {
		return fmt.Errorf("the security policy %02X sets bit 0 or 1, which are unused", byte(next))
	}
	if next&p != p {
		return Errorf(ErrPolicy, "the security policy %02X is weaker than %02X, and may only grow stricter", byte(next), byte(p))
	}
	return nil
}

// Control is the security control byte (Green Book table 37).
type Control byte

// The flags of a [Control] beside its suite and protection.
const (
	Broadcast  Control = 0x40
	Compressed Control = 0x80
)

// NewControl returns the control byte of unicast ciphering.
func NewControl(s Suite, p Protection) Control {
	return Control(s&0x0f) | Control(p&(Authenticated|Encrypted))<<4
}

// Suite returns the suite that c names.
func (c Control) Suite() Suite { return Suite(c & 0x0f) }

// Protection returns the services that c announces.
func (c Control) Protection() Protection { return Protection(c>>4) & (Authenticated | Encrypted) }
