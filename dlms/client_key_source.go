package dlms

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// checkKeySource refuses a key source that the model's other settings rule out.
func (m *Model) checkKeySource() error {
	switch {
	case m.KeySource == UnicastKey:
		return nil
	case m.KeySource < WrappedKey || m.KeySource > StaticKey:
		return fmt.Errorf("the key source of an association is guek, wrapped, one-pass or static, not %v", m.KeySource)
	case !m.ciphers():
		return fmt.Errorf("the key source %v needs requests that are authenticated or encrypted", m.KeySource)
	case m.DedicatedKey:
		return fmt.Errorf("the key source %v and a dedicated key exclude each other", m.KeySource)
	case m.Ciphering != AnyCiphering && m.Ciphering != AddressedCiphering:
		return fmt.Errorf("the key source %v needs the form general-ciphering, not %v", m.KeySource, m.Ciphering)
	case m.KeySource == WrappedKey:
		return nil
	}
	_, err := security.Suite(m.Suite).Curve()
	return err
}

// withTransactionID gives a new transaction-id to each layer with a key of its own, so
// that the reply can be matched with it. C(0e,2s) derives the key from it too.
func (c *Client) withTransactionID(layers []protect.Layer) []protect.Layer {
	layers = slices.Clone(layers)
	for i, l := range layers {
		if l.Key >= protect.Wrapped {
			layers[i].TransactionID = c.party.Suite.NewTransactionID()
		}
	}
	return layers
}

// checkKeySource refuses a reply under another kind of key than its request, since more
// parties may hold that key. It also refuses the reply to another transaction.
func (c *Client) checkKeySource(opts requestOptions, reply protect.Result) error {
	if opts.keySource == UnicastKey {
		return nil
	}
	i := slices.IndexFunc(opts.layers, func(l protect.Layer) bool { return l.Kind == protect.GeneralCiphering })
	request := opts.layers[i]
	for _, l := range reply.Layers {
		switch {
		case l.Protection&^security.Signed == 0:
		case l.Key != request.Key:
			err := security.Errorf(ErrPolicy, "the key source of the meter's reply is %v, but that of the request is %v", KeySource(l.Key), opts.keySource)
			return hint.With(err, "the meter may have carried out the request; for an agreed key, it must hold the client's key-agreement certificate")
		case c.echoesTransactionID(l) && !bytes.Equal(l.TransactionID, request.TransactionID):
			return security.Errorf(ErrVerify, "the meter's reply is for another transaction")
		}
	}
	return nil
}

// echoesTransactionID reports whether a layer of a reply has the transaction-id of its
// request. With an agreed key in suite 9 it cannot, because that field is the sender's nonce.
func (c *Client) echoesTransactionID(l protect.Opened) bool {
	return l.Key == protect.Wrapped || !c.party.Suite.IsGOST()
}

// checkEphemeralCounters refuses a reply from an earlier association, where no
// authenticated transaction-id ties it to its request. Its key is new to the replay
// window, so its counter is compared with those under the guek. A meter that starts
// each key's counter at 0 or 1 cannot be checked in this way.
func (c *Client) checkEphemeralCounters(reply protect.Result) error {
	m := &c.config.Model
	if m.KeySource == UnicastKey || m.ReusesCounters {
		return nil
	}
	var uses []security.CounterUse
	for _, l := range reply.Layers {
		isTied := c.echoesTransactionID(l) && m.Dialect != DialectGurux
		if l.Key >= protect.Wrapped && !isTied && l.Header.Counter > 1 {
			uses = append(uses, security.CounterUse{Sender: c.meterTitle, Key: c.party.Secrets.GUEK, Counter: l.Header.Counter})
		}
	}
	return c.party.ReplayWindow.Accept(uses...)
}

// explainMissingKey says where the keys for a request or a reply come from.
func explainMissingKey(err error) error {
	if errors.Is(err, ErrMissing) && hint.Of(err) == "" {
		return hint.Suggest(err, hint.DLMSGiveKeysAndCertificates)
	}
	return err
}
