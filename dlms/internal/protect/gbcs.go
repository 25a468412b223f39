package protect

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// gbcsMACHeader is the security header of every GBCS MAC. The counter can be zero
// because the transaction-id gives each message a key of its own.
var gbcsMACHeader = security.Header{Control: security.NewControl(security.Suite1, security.Authenticated)}

// gbcsMessage returns the header of the message that a MAC wraps.
func gbcsMessage(content []byte) (*GBCSMessage, error) {
	if len(content) == 0 || content[0] != tagGeneralSigning {
		return nil, errors.New("the MAC of GBCS must wrap a general-signing APDU")
	}
	inner, err := parse(content)
	if err != nil {
		return nil, fmt.Errorf("the message under the MAC: %w", err)
	}
	if err := inner.message().CheckGBCS(); err != nil {
		return nil, err
	}
	m, _ := parseGBCSHeader(inner.message(), inner.OtherInformation)
	return m, nil
}

func (f *wireLayer) applyMAC(p *security.Party, d Dialect) error {
	if d != GBCS {
		return fmt.Errorf("the MAC of GBCS needs the dialect gbcs, not %s", d)
	}
	m, err := gbcsMessage(f.content)
	if err != nil {
		return err
	}
	keys, err := p.GBCSKeys(m.Message)
	if err != nil {
		return err
	}
	if len(keys) > 1 {
		return security.Errorf(security.ErrMissing, "%d pairs of keys could make the MAC: give only one, or the certificates that tell them apart", len(keys))
	}
	return f.seal(security.Cipher{Header: gbcsMACHeader, Sender: m.Originator, Key: keys[0], Fields: f.additionalData(d)})
}

// openMAC returns the message under the MAC.
func (o *opener) openMAC(f *wireLayer, report *Opened, body []byte) ([]byte, error) {
	if o.want.Dialect != GBCS {
		return nil, &DialectError{security.Errorf(security.ErrPolicy, "it names no parties, as only GBCS allows"), []Dialect{GBCS}}
	}
	if report.Header != gbcsMACHeader {
		return nil, security.Errorf(security.ErrPolicy, "its security header is %X, but GBCS has %X", report.Header.Append(nil), gbcsMACHeader.Append(nil))
	}
	m, err := gbcsMessage(body[:len(body)-security.TagSize])
	if err != nil {
		return nil, err
	}
	// The layer inside has the same parties, and they are checked when it is opened.
	report.Originator = m.Originator
	report.HasOriginator = true
	report.Recipient = m.Recipient
	keys, err := o.party.GBCSKeys(m.Message)
	if err != nil {
		return nil, explainWrongMAC(err, m)
	}
	c := security.Cipher{Header: gbcsMACHeader, Sender: m.Originator, Fields: f.additionalData(GBCS)}
	plain, key, err := openWithAny(c, keys, body)
	o.macKey = key
	return plain, explainWrongMAC(err, m)
}

// explainWrongMAC adds a hint to the error for a MAC that the reader could
// not verify, if the message was made for a supplementary party.
func explainWrongMAC(err error, m *GBCSMessage) error {
	lacksKey := errors.Is(err, security.ErrVerify) || errors.Is(err, security.ErrMissing)
	if !lacksKey || m.Kind == security.GBCSCommand || m.SupplementaryParty == nil {
		return err
	}
	return hint.Suggest(err, hint.GBCSSupplementaryParty, m.Recipient, m.SupplementaryParty)
}
