package dlms

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// TransferKey replaces a global key with key, or with a random key if key is nil.
// The new key is wrapped with the master key. Before it sends the key it calls save,
// which must store it durably: if the reply is lost, the meter may still be using it.
func (c *Client) TransferKey(ctx context.Context, id KeyID, key []byte, save func(key []byte) error) error {
	suite := c.party.Suite
	if key == nil {
		key = suite.NewKey()
	}
	if err := suite.CheckKeyID(security.KeyID(id)); err != nil {
		return err
	}
	if err := suite.CheckKey("to be transferred", key); err != nil {
		return err
	}
	wrapped, err := c.party.WrapKey(key)
	if err != nil {
		return err
	}
	if err := save(key); err != nil {
		return err
	}
	opts := c.defaultOptions()
	opts.secret = true
	_, err = c.call(ctx, apdu.Action, c.setupRef(setup.KeyTransfer), new(setup.KeysData(setup.Key{ID: byte(id), Data: wrapped})), opts)
	if _, isResult := errors.AsType[apdu.Result](err); isResult {
		return hint.Suggest(err, hint.DLMSWrongKEK)
	} else if err != nil {
		return err
	}
	c.useKey(id, key)
	return nil
}

// AgreeKey replaces a global key by one that both sides derive from ephemeral
// key pairs. It needs the client's signing key and the meter's certificate.
//
// It calls save as soon as the key is known. In suite 9 that is before the meter
// changes keys. In suites 1 and 2 the meter changes keys when it sends the reply
// from which the client derives the key, so a lost reply means a lost key. For that
// reason AgreeKey refuses to agree a guek or gak of those suites over UDP.
//
// Suites 1 and 2 also have no key confirmation. Test the new key before you discard
// the old one, and see [Client.OtherAgreedKeys].
func (c *Client) AgreeKey(ctx context.Context, id KeyID, save func(key []byte) error) error {
	agreement, err := c.party.NewAgreement(security.Client, c.meterTitle, security.KeyID(id))
	if err != nil {
		return err
	}
	if link.IsDatagram(c.stream) && !agreement.Confirms() && (id == GUEK || id == GAK) {
		return hint.Suggest(security.Errorf(ErrPolicy, "a %v of suite %v is not agreed over UDP: one lost reply would leave the meter with a key that nobody knows", id, c.config.Model.Suite),
			hint.DLMSTransferKeyInstead)
	}
	agreement.Gurux = c.config.Model.Dialect == DialectGurux
	c.otherAgreedKeys = nil
	if err := c.agreementStep(ctx, setup.KeyAgreement, id, agreement.Offer, agreement.Receive); err != nil {
		if !agreement.Confirms() && !errors.Is(err, ErrRefused) {
			err = hint.With(err, "if the request arrived, the meter has a %v that nobody knows: see whether the old keys still work, and if so agree it again", id)
		}
		return err
	}
	c.otherAgreedKeys = agreement.OtherKeys()
	if err := save(agreement.Pending()); err != nil {
		return err
	}
	if agreement.Confirms() {
		if err := c.agreementStep(ctx, c.config.Model.ConfirmationMethod, id, agreement.Confirmation, agreement.Confirm); err != nil {
			return fmt.Errorf("confirm the key: %w", err)
		}
	}
	key, err := agreement.Key()
	if err == nil {
		c.useKey(id, key)
	}
	return err
}

// OtherAgreedKeys returns the keys that the meter may hold in place of the one
// that the last [Client.AgreeKey] saved. Meters differ in the AlgorithmID that
// they put into the key derivation (Green Book 9.2.3.4.6.5).
func (c *Client) OtherAgreedKeys() [][]byte { return c.otherAgreedKeys }

// agreementStep calls a method with the data that own returns, and passes the meter's
// answer to the function peer.
func (c *Client) agreementStep(ctx context.Context, method uint8, id KeyID, own func() ([]byte, error), peer func([]byte) error) error {
	data, err := own()
	if err != nil {
		return err
	}
	result, err := c.callSetupMethod(ctx, method, setup.KeysData(setup.Key{ID: byte(id), Data: data}))
	if _, isResult := errors.AsType[apdu.Result](err); isResult {
		return hint.With(err, "the meter must hold the client's signing certificate, and a signing key of its own")
	} else if err != nil {
		return err
	}
	list, err := setup.ParseKeys(result)
	if err == nil && (len(list) != 1 || list[0].ID != byte(id)) {
		err = fmt.Errorf("its part of the agreement is not for the %v", id)
	}
	if err != nil {
		return c.protocolError(err)
	}
	return peer(list[0].Data)
}

// useKey switches to a new global key, as the meter does once it has replied.
func (c *Client) useKey(id KeyID, key []byte) {
	c.party.Secrets.SetKey(security.KeyID(id), bytes.Clone(key))
	c.resetCounters()
}

// TryAgreedKey proves that the meter has the private key of its key-agreement
// certificate, and changes nothing in the meter. It reads the meter's system title
// with a request that is signed, then ciphered under a key agreed by C(1e,1s).
//
// It needs the client's signing key. The client's key-agreement key is needed
// only for a meter that ciphers its reply by that scheme too.
func (c *Client) TryAgreedKey(ctx context.Context) error {
	if c.association != nil && !c.association.ciphered {
		return hint.Suggest(security.Errorf(ErrPolicy, "an agreed key can be used only in a ciphered application context (Green Book 9.2.7.2.3)"),
			hint.DLMSUseCipheredContext)
	}
	signature := c.signingLayer()
	signature.TransactionID = c.party.Suite.NewTransactionID()
	opts := requestOptions{layers: []protect.Layer{signature, {
		Kind: protect.GeneralCiphering, Key: protect.OnePass, Recipient: c.meterTitle, Protection: security.Authenticated | security.Encrypted,
	}}}
	// Only a party with the agreed key can read the inner transaction-id, so the
	// signature goes inside the ciphering in every dialect.
	opts.check = func(l protect.Opened) error {
		if l.Kind == protect.GeneralSigning && !bytes.Equal(l.TransactionID, signature.TransactionID) {
			return security.Errorf(ErrVerify, "the meter signed its reply for another transaction")
		}
		return nil
	}
	value, err := c.call(ctx, apdu.Get, c.setupRef(setup.ServerTitle), nil, opts)
	if err != nil {
		return err
	}
	if title, err := asTitle(value); err != nil || title != c.meterTitle {
		return security.Errorf(ErrVerify, "the meter's answer is not its system title")
	}
	return nil
}
