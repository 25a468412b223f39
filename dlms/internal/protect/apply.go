package protect

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// Apply protects an APDU as party p. The first layer is the innermost. Each
// ciphered layer uses one invocation counter. The APDU may already carry
// another party's protection.
func Apply(p *security.Party, d Dialect, apdu []byte, layers ...Layer) ([]byte, error) {
	if err := errors.Join(p.Suite.Check(), d.Check(), checkSize(apdu)); err != nil {
		return nil, err
	}
	if len(layers) > MaxLayers {
		return nil, fmt.Errorf("%d layers are too many: the limit is %d", len(layers), MaxLayers)
	}
	for _, l := range layers {
		f := &wireLayer{Layer: l, originator: p.Title, content: apdu}
		if err := f.apply(p, d.For(p.Suite)); err != nil {
			return nil, err
		}
		apdu = f.encode()
	}
	if err := checkSize(apdu); err != nil {
		return nil, err
	}
	return apdu, nil
}

func checkSize(apdu []byte) error {
	if len(apdu) == 0 {
		return errors.New("the APDU is empty")
	}
	if len(apdu) > MaxSize {
		return fmt.Errorf("the APDU has %d bytes, and the limit is %d", len(apdu), MaxSize)
	}
	return nil
}

// apply fills in the layer's tag and fields, and ciphers or signs its content.
func (f *wireLayer) apply(p *security.Party, d Dialect) error {
	if f.Compressed {
		if err := CheckCompression(p.Suite, f.Kind); err != nil {
			return err
		}
	}
	switch f.Kind {
	case ServiceSpecific, GeneralGloDed:
		if err := f.chooseTag(); err != nil {
			return err
		}
		return f.cipher(p, d)
	case GeneralCiphering:
		f.tag = tagGeneralCiphering
		f.hasKeyInfo = f.Protection != 0
		if err := f.writeFields(p.Suite, d); err != nil {
			return err
		}
		return f.cipher(p, d)
	case GeneralSigning:
		return f.sign(p, d)
	case GBCSMAC:
		return f.applyMAC(p, d)
	}
	return fmt.Errorf("layer kind %d is unknown", f.Kind)
}

func (f *wireLayer) sign(p *security.Party, d Dialect) (err error) {
	f.tag = tagGeneralSigning
	f.length = axdr.AppendLength(nil, len(f.content))
	if err := f.writeFields(p.Suite, d); err != nil {
		return err
	}
	if d == GBCS && !f.Protection.Has(security.Signed) {
		return nil // GBCS also uses general-signing with an empty signature
	}
	f.signature, err = p.Sign(f.signedData(d))
	return err
}

func (f *wireLayer) chooseTag() error {
	if f.Key > Dedicated {
		return errors.New("only general-ciphering can carry a wrapped or agreed key")
	}
	if f.Protection&(security.Authenticated|security.Encrypted) == 0 {
		return errors.New("a ciphered APDU must be authenticated, encrypted or both")
	}
	s := service{glo: tagGeneralGlo, ded: tagGeneralDed}
	if f.Kind == ServiceSpecific {
		inner := withoutSignatures(f.content)
		s, _ = serviceOf(inner[0])
		if s.name == "" || s.plain != inner[0] {
			return fmt.Errorf("%s has no service-specific ciphered form: use general-glo, general-ded or general-ciphering", describe(inner))
		}
	}
	f.tag = s.glo
	if f.Key == Dedicated {
		f.tag = s.ded
	}
	return nil
}

// withoutSignatures returns the APDU inside any general-signing layers. It is never
// empty. Its tag decides the tag of a service-specific layer around it.
func withoutSignatures(apdu []byte) []byte {
	for range MaxLayers {
		if apdu[0] != tagGeneralSigning {
			break
		}
		f, err := parse(apdu)
		if err != nil || len(f.content) == 0 {
			break
		}
		apdu = f.content
	}
	return apdu
}

func (f *wireLayer) writeFields(s security.Suite, d Dialect) error {
	if n := len(f.DateTime); n != 0 && n != dateTimeSize {
		return fmt.Errorf("the date-time has %d bytes, not 0 or %d", n, dateTimeSize)
	}
	if d == GBCS {
		if err := f.message().CheckGBCS(); err != nil {
			return err
		}
	}
	if len(f.TransactionID) == 0 {
		f.TransactionID = s.NewTransactionID()
	}
	for _, value := range f.values() {
		f.fields = axdr.AppendOctets(f.fields, value)
	}
	return nil
}

// cipher replaces the layer's content by its ciphered form.
func (f *wireLayer) cipher(p *security.Party, d Dialect) (err error) {
	c := security.Cipher{Sender: p.Title, AuthKey: p.Secrets.GAK, Fields: f.additionalData(d)}
	c.Control = security.NewControl(p.Suite, f.Protection)
	if f.Key == Broadcast && f.Kind != GeneralCiphering {
		c.Control |= security.Broadcast
	}
	if c.Control.Protection() != 0 {
		c.Key, err = f.sendKey(p)
		if err != nil {
			return err
		}
		c.Header, err = p.NextHeader(c.Control)
		if err != nil {
			return err
		}
		if f.repeatsCounter(c.Counter) {
			return fmt.Errorf("the layer inside already has the invocation counter %d, under the same key and system title: a repeat discloses plaintext and allows forgery", c.Counter)
		}
	}
	if f.Compressed {
		c.Control |= security.Compressed
		f.content = compress(f.content, d)
	}
	return f.seal(c)
}

// repeatsCounter reports whether the layer inside was ciphered by the same sender,
// with the same shared key and counter. No other repeat can be found without state.
func (f *wireLayer) repeatsCounter(counter uint32) bool {
	content := withoutSignatures(f.content)
	if f.Key > Dedicated || !IsProtected(content) {
		return false
	}
	inner, err := parse(content)
	if err != nil || inner.Kind == GeneralSigning || inner.hasOriginator && inner.originator != f.originator {
		return false
	}
	header, _, err := security.ParseHeader(inner.content)
	return err == nil && header.Control.Protection() != 0 && header.Counter == counter && inner.source(header.Control) == f.Key
}

func (f *wireLayer) seal(c security.Cipher) error {
	body, err := c.Seal(f.content)
	f.content = append(c.Append(nil), body...)
	return err
}

// sendKey returns the layer's key, and sets the keyData that travels with it.
func (f *wireLayer) sendKey(p *security.Party) (key []byte, err error) {
	switch {
	case f.Key == Dedicated && f.Kind == GeneralCiphering:
		err = errors.New("general-ciphering cannot name the dedicated key")
	case f.Key == Wrapped:
		key = p.Suite.NewKey()
		f.keyData, err = p.WrapKey(key)
	case f.Key == OnePass, f.Key == Static:
		key, f.keyData, err = p.SendKey(f.Key.scheme(), f.message())
	default:
		key, err = sharedKey(p, f.Key)
	}
	return key, err
}

// sharedKey returns a key that both parties hold before the message.
func sharedKey(p *security.Party, source KeySource) ([]byte, error) {
	switch source {
	case Unicast:
		return p.GlobalKey(security.GUEK)
	case Broadcast:
		return p.GlobalKey(security.GBEK)
	case Dedicated:
		return p.Dedicated, p.Suite.CheckKey("dedicated", p.Dedicated)
	}
	return nil, fmt.Errorf("key source %d is unknown", source)
}
