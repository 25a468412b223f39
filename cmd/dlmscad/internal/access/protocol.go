package access

import (
	"slices"
	"strings"
)

// A Protocol is how an account came in. The log shows it.
type Protocol string

// The ways in.
const (
	API       Protocol = "api"
	EST       Protocol = "est"
	Step      Protocol = "step"
	MutualTLS Protocol = "mtls" // a certificate's holder, under the account that asked for it
	Console   Protocol = "console"
)

// Actor returns the account's name in the PKI's log, such as "line3@est".
func (a *Account) Actor(protocol Protocol) string { return a.Name + "@" + string(protocol) }

// AccountOfActor returns the account behind an actor in the log, or "" if that is a
// user of the PKI's folder.
func AccountOfActor(actor string) string {
	name, protocol, _ := strings.Cut(actor, "@")
	if slices.Contains([]Protocol{API, EST, Step, MutualTLS, Console}, Protocol(protocol)) {
		return name
	}
	return ""
}
