package access

import (
	"slices"
	"strings"
)

// A Protocol is how a client connected. The store's log shows it.
type Protocol string

// The protocols.
const (
	API       Protocol = "api"
	EST       Protocol = "est"
	Step      Protocol = "step"
	MutualTLS Protocol = "mtls" // a certificate's holder, acting for the account that requested it
	Console   Protocol = "console"
)

// Actor returns the account's name in the PKI's log, such as "line3@est".
func (a *Account) Actor(protocol Protocol) string { return a.Name + "@" + string(protocol) }

// AccountOfActor returns the account's name in an actor of the store's log. It
// returns "" for a local user of the PKI's folder.
func AccountOfActor(actor string) string {
	name, protocol, _ := strings.Cut(actor, "@")
	if slices.Contains([]Protocol{API, EST, Step, MutualTLS, Console}, Protocol(protocol)) {
		return name
	}
	return ""
}
