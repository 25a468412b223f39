package dlms

import (
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// A KeyID names a global key, as the methods of Security setup do.
type KeyID uint8

// The global keys.
const (
	GUEK = KeyID(security.GUEK) // global unicast encryption key
	GBEK = KeyID(security.GBEK) // global broadcast encryption key
	GAK  = KeyID(security.GAK)  // authentication key; suites 8 and 9 have none
	KEK  = KeyID(security.KEK)  // master key
)

// ParseKeyID reads guek, gbek, gak or kek.
func ParseKeyID(text string) (KeyID, error) {
	for id := GUEK; id <= KEK; id++ {
		if strings.EqualFold(strings.TrimSpace(text), id.String()) {
			return id, nil
		}
	}
	// The text is not quoted, in case it is the key itself.
	return 0, fmt.Errorf("a key's name is %v, %v, %v or %v", GUEK, GBEK, GAK, KEK)
}

// String returns the name that [ParseKeyID] reads.
func (id KeyID) String() string { return security.KeyID(id).String() }

// Secrets are what a meter shares with a client. Any of them may be absent.
// Printing them shows nothing secret.
type Secrets struct {
	GUEK, GBEK, GAK, KEK []byte
	HLSSecret, Password  []byte
}

// Key returns a global key, or nil.
func (s *Secrets) Key(id KeyID) []byte { return (*security.Secrets)(s).Key(security.KeyID(id)) }

// SetKey replaces a global key.
func (s *Secrets) SetKey(id KeyID, key []byte) {
	(*security.Secrets)(s).SetKey(security.KeyID(id), key)
}

// Format implements [fmt.Formatter].
func (s Secrets) Format(f fmt.State, verb rune) { security.Secrets(s).Format(f, verb) }

// Format implements [fmt.Formatter]. It shows nothing, as Dedicated is secret.
func (o OpenOptions) Format(f fmt.State, verb rune) { o.Secrets.Format(f, verb) }

// Format implements [fmt.Formatter]. It shows nothing, as Dedicated is secret.
func (o ProtectOptions) Format(f fmt.State, verb rune) { o.Secrets.Format(f, verb) }
