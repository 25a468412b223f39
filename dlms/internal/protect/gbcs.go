package protect

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// gbcsHeader is the security header of every GBCS MAC. The counter can be zero
// because the transaction-id gives each message a key of its own.
var gbcsHeader = security.Header{Control: security.NewControl(security.Suite1, security.Authenticated)}

// gbcsMessage returns the header of the message that a MAC wraps.
func gbcsMessage(content []byte) (security.Message, error) {
	if len(content) == 0 || content[0] != tagGeneralSigning {
		return security.Message{}, errors.New("the MAC of GBCS must wrap a general-signing APDU")
	}
	inner, err := parse(content)
	if err != nil {
		return security.Message{}, fmt.Errorf("the message under the MAC: %w", err)
	}
	return inner.message(), nil
}

func (f *wireLayer) applyMAC(p *security.Party, d Dialect) error {
	if d != GBCS {
		return fmt.Errorf("the MAC of GBCS needs the dialect gbcs, not %s", d)
	}
	m, err := gbcsMessage(f.content)
	if err != nil {
		return err
	}
	keys, err := p.GBCSKeys(m)
	if err != nil {
		return err
	}
	if len(keys) > 1 {
		return security.Errorf(security.ErrMissing, "%d pairs of keys could make the MAC: give only one, or the certificates that tell them apart", len(keys))
	}
	return f.seal(security.Cipher{Header: gbcsHeader, Sender: m.Originator, Key: keys[0], Fields: f.additionalData(d)})
}

// openMAC returns the message under the MAC.
func (o *opener) openMAC(f *wireLayer, report *Opened, body []byte) ([]byte, error) {
	if o.want.Dialect != GBCS {
		return nil, &DialectError{security.Errorf(security.ErrPolicy, "it names no parties, as only GBCS allows"), []Dialect{GBCS}}
	}
	if report.Header != gbcsHeader {
		return nil, security.Errorf(security.ErrPolicy, "its security header is %X, but GBCS has %X", report.Header.Append(nil), gbcsHeader.Append(nil))
	}
	m, err := gbcsMessage(body[:len(body)-security.TagSize])
	if err != nil {
		return nil, err
	}
	// The layer inside has the same parties, and they are checked when it is opened.
	report.Originator = m.Originator
	report.HasOriginator = true
	report.Recipient = m.Recipient
	keys, err := o.party.GBCSKeys(m)
	if err != nil {
		return nil, err
	}
	c := security.Cipher{Header: gbcsHeader, Sender: m.Originator, Fields: f.additionalData(GBCS)}
	plain, _, err := openWithAny(c, keys, body)
	return plain, err
}
