package protect

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

var errNoSender = security.Errorf(security.ErrMissing, "the sender's system title is needed: this APDU does not carry it")

// decipher checks a ciphered layer, and returns what it holds.
func (o *opener) decipher(f *wireLayer, report *Opened) ([]byte, error) {
	content, err := o.unseal(f, report)
	if err != nil || !report.Compressed {
		return content, err
	}
	return o.expand(report, content)
}

// unseal checks a layer's tag and decrypts it. The result may be compressed.
func (o *opener) unseal(f *wireLayer, report *Opened) ([]byte, error) {
	body, err := o.readHeader(f, report)
	if err != nil {
		return nil, err
	}
	if o.want.Unverified {
		return o.decipherUnverified(f, report, body)
	}
	if f.Kind == GBCSMAC {
		return o.openMAC(f, report, body)
	}
	if err := o.checkParties(f); err != nil {
		return nil, err
	}
	switch {
	case report.Protection == 0 && f.Kind == GeneralCiphering:
		return body, nil // an unprotected reply to a third party (Green Book 9.2.7.3)
	case report.Protection == 0:
		return nil, security.Errorf(security.ErrPolicy, "it is neither authenticated nor encrypted")
	case !report.HasOriginator:
		return nil, errNoSender
	}
	keys, err := o.receiveKeys(f)
	if err != nil {
		return nil, err
	}
	if f.Kind == GeneralCiphering {
		report.Dialect = o.want.Dialect.For(report.Suite)
	}
	c := security.Cipher{Header: report.Header, Sender: f.originator, AuthKey: o.party.Secrets.GAK}
	var plain, key []byte
	err = checkInDialect(report.Dialect, func(d Dialect) (err error) {
		c.Fields = f.additionalData(d)
		plain, key, err = openWithAny(c, keys, body)
		return err
	})
	if err != nil {
		return nil, o.explainWrongTag(err, f)
	}
	if err := checkTagNotDropped(c, f.additionalData(report.Dialect), key, body); err != nil {
		return nil, err
	}
	o.uses = append(o.uses, security.CounterUse{Sender: f.originator, Key: key, Counter: c.Counter, Ephemeral: f.Key >= Wrapped})
	return plain, nil
}

// readHeader checks the security header, and returns the body after it.
func (o *opener) readHeader(f *wireLayer, report *Opened) ([]byte, error) {
	header, body, err := security.ParseHeader(f.content)
	report.Header = header
	report.Suite = header.Control.Suite()
	report.Protection = header.Control.Protection()
	if err != nil {
		return nil, err
	}
	if report.Protection.Has(security.Authenticated) {
		report.Proof = body[len(body)-security.TagSize:]
	}
	if o.want.AnySuite {
		o.party.Suite = report.Suite
	}
	if report.Suite != o.party.Suite {
		return nil, security.Errorf(security.ErrPolicy, "it is of suite %d, but suite %d is expected", report.Suite, o.party.Suite)
	}
	f.Key = f.source(header.Control)
	report.Key = f.Key
	report.Compressed = header.Control&security.Compressed != 0
	if report.Compressed {
		return body, o.checkCompressed(f, report)
	}
	return body, nil
}

// source returns the key source of a layer that was read. The key-set bit counts only
// in the glo forms (Green Book 9.2.7.2.4.2).
func (f *wireLayer) source(c security.Control) KeySource {
	if c&security.Broadcast != 0 && f.Key == Unicast && f.Kind != GeneralCiphering {
		return Broadcast
	}
	return f.Key
}

// receiveKeys returns the keys that may have ciphered a layer.
func (o *opener) receiveKeys(f *wireLayer) ([][]byte, error) {
	switch {
	case f.Kind == GeneralCiphering && !f.hasKeyInfo:
		return nil, errors.New("it is ciphered, but has no key-info")
	case f.Key == OnePass, f.Key == Static:
		var keys [][]byte
		err := checkInDialect(o.want.Dialect.For(o.party.Suite), func(d Dialect) (err error) {
			m := f.message()
			m.MaySignScheme = d == Gurux
			keys, err = o.party.ReceiveKey(f.Key.scheme(), m, f.keyData)
			return err
		})
		return keys, err
	case f.Key == Wrapped:
		key, uses, err := o.party.UnwrapKeyWithoutRecording(f.originator, f.keyData)
		o.uses = append(o.uses, uses...)
		return [][]byte{key}, err
	}
	key, err := sharedKey(&o.party, f.Key)
	return [][]byte{key}, err
}

// openWithAny opens a body with the first of the keys whose tag is right.
func openWithAny(c security.Cipher, keys [][]byte, body []byte) (plain, key []byte, err error) {
	if len(keys) > 1 && !c.Control.Protection().Has(security.Authenticated) {
		return nil, nil, security.Errorf(security.ErrMissing, "%d pairs of keys fit, and it has no tag to tell them apart: give only the right ones", len(keys))
	}
	for _, candidate := range keys {
		c.Key = candidate
		plain, err = c.Open(body)
		if err == nil {
			return plain, c.Key, nil
		}
	}
	return nil, nil, err
}

// checkTagNotDropped rejects a layer whose authentication bit was cleared in
// transit, so that its tag would be decrypted as data. This detects corruption.
// Only a policy that requires authentication stops an attacker.
func checkTagNotDropped(c security.Cipher, fields, key, body []byte) error {
	if c.Control.Protection() != security.Encrypted {
		return nil
	}
	c.Control |= security.NewControl(0, security.Authenticated)
	c.Fields = fields
	c.Key = key
	if _, err := c.Open(body); err == nil {
		return security.Errorf(security.ErrVerify, "it ends in a valid tag that its security control byte does not announce: that byte was changed")
	}
	return nil
}

// explainWrongTag adds the likely causes to a wrong tag.
func (o *opener) explainWrongTag(err error, f *wireLayer) error {
	if _, passesInOtherDialect := errors.AsType[*DialectError](err); passesInOtherDialect || !errors.Is(err, security.ErrVerify) {
		return err
	}
	key := map[KeySource]string{Unicast: "the guek", Broadcast: "the gbek", Dedicated: "the dedicated key", Wrapped: "the key", OnePass: "the key pair", Static: "a key pair"}[f.Key]
	if !f.hasOriginator {
		key = "the sender's system title or " + key
	}
	switch {
	case o.party.Suite.IsGOST():
		return fmt.Errorf("%w: the APDU was changed, or %s is wrong", err, key)
	case len(o.party.Secrets.GAK) == 0:
		return fmt.Errorf("%w: no gak was given, or the APDU was changed, or %s is wrong", err, key)
	}
	return fmt.Errorf("%w: the APDU was changed, or the gak or %s is wrong", err, key)
}
