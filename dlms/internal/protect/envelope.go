package protect

import (
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// An Envelope is what a broker can read of a third party's APDU without any key.
// Nothing in it is verified.
type Envelope struct {
	Originator, Recipient systitle.Title
	Protection            security.Protection
}

// ReadEnvelope reads the outermost layer of a general-ciphering or general-signing APDU.
func ReadEnvelope(apdu []byte) (Envelope, error) {
	if err := checkSize(apdu); err != nil {
		return Envelope{}, err
	}
	if apdu[0] != tagGeneralCiphering && apdu[0] != tagGeneralSigning || IsGBCS(apdu) {
		return Envelope{}, fmt.Errorf("it is %s, and does not name its originator and recipient", describe(apdu))
	}
	f, err := parse(apdu)
	if err != nil {
		return Envelope{}, fmt.Errorf("%s: %w", Name(apdu), err)
	}
	envelope := Envelope{Originator: f.originator, Recipient: f.Recipient}
	if f.Kind == GeneralSigning {
		envelope.Protection = security.Signed
		return envelope, nil
	}
	header, _, err := security.ParseHeader(f.content)
	envelope.Protection = header.Control.Protection()
	return envelope, err
}
