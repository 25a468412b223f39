package dlms

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// ProtectOptions say who protects an APDU, and how.
type ProtectOptions struct {
	Suite   Suite
	Title   systitle.Title // the sender's
	Layers  []Layer        // innermost first; 1 to 8 of them
	Dialect Dialect

	Secrets   Secrets
	Dedicated []byte
	// Keys and Certificates are selected as in [OpenOptions].
	Keys         []*keys.PrivateKey
	Certificates []*cert.Certificate

	// NextCounter gives the invocation counter of each ciphered layer. It
	// must never give the same value twice for a key and a system title, even
	// in another process: that discloses plaintext and allows forgery.
	NextCounter func() (uint32, error)
	// NextKEKCounter does the same for a WrappedKey in suites 8 and 9.
	NextKEKCounter func() (uint32, error)
}

// Protect applies layers of protection to an APDU, which may already carry
// another party's. Neither it nor the result may exceed 1 MiB.
func Protect(apdu []byte, o ProtectOptions) ([]byte, error) {
	if len(o.Layers) == 0 {
		return nil, errors.New("no layer of protection was asked for")
	}
	// Open removes frames before protection, so a protected frame could not be opened.
	// A GBCS payload is exempt, because it may begin with any byte.
	carrier := outerCarrier(apdu)
	if carrier != "" && o.Dialect != DialectGBCS {
		return nil, fmt.Errorf("the APDU is still in its %s: protection goes inside that, so give the xDLMS APDU alone", carrier)
	}
	party := &security.Party{
		Suite: security.Suite(o.Suite), Title: o.Title,
		Secrets: security.Secrets(o.Secrets), Dedicated: o.Dedicated, Ring: security.NewKeyRing(o.Keys, o.Certificates),
	}
	if o.NextCounter != nil {
		party.Counter = security.CounterFunc(o.NextCounter)
	}
	if o.NextKEKCounter != nil {
		party.KEKCounter = security.CounterFunc(o.NextKEKCounter)
	}
	layers := make([]protect.Layer, len(o.Layers))
	for i, l := range o.Layers {
		layers[i] = l.internal()
	}
	return protect.Apply(party, protect.Dialect(o.Dialect), apdu, layers...)
}
