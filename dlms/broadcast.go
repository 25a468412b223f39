package dlms

import (
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// unconfirmedInvokeID is the invoke-id-and-priority of a request that gets no response.
const unconfirmedInvokeID = 0x81

// BroadcastSet writes an attribute in every meter that config's address reaches. The
// request is ciphered under the GBEK, and sent once to the all-station address. No
// meter answers, so success means only that it was sent.
func BroadcastSet(ctx context.Context, config Config, attribute Member, value []byte) error {
	if _, err := axdr.ParseData(value); err != nil {
		return fmt.Errorf("the value to set: %w", err)
	}
	return broadcast(ctx, config, apdu.Message{Service: apdu.Set, Ref: attribute.ref(), Data: value})
}

// BroadcastAction is like [BroadcastSet], but calls a method. The parameter may be nil.
func BroadcastAction(ctx context.Context, config Config, method Member, parameter []byte) error {
	return broadcast(ctx, config, apdu.Message{Service: apdu.Action, Ref: method.ref(), Data: parameter})
}

func broadcast(ctx context.Context, config Config, request apdu.Message) error {
	m := &config.Model
	address, err := link.ParseAddress(config.Address)
	if err != nil {
		return err
	}
	if err := checkBroadcast(config, request); err != nil {
		return err
	}
	party := &security.Party{
		Suite: security.Suite(m.Suite), Title: config.Title, Secrets: security.Secrets(config.Secrets),
		Counter: &reservedCounters{counters: config.Counters, key: config.Secrets.GBEK, sender: config.Title},
	}
	layer := protect.Layer{Kind: protect.GeneralGloDed, Key: protect.Broadcast, Protection: security.Protection(m.Protection), Compressed: m.Compression}
	if m.Ciphering == ServiceSpecificCiphering {
		layer.Kind = protect.ServiceSpecific
	}
	request.Form = apdu.Normal
	request.Invoke = unconfirmedInvokeID
	protected, err := protect.Apply(party, protect.Dialect(m.Dialect), request.MarshalRequest(), layer)
	if err != nil {
		return explainMissingKey(err)
	}
	if len(protected) > int(m.MaxPDU) {
		return fmt.Errorf("a broadcast cannot be sent in blocks, but it has %d bytes and the PDU size is %d", len(protected), m.MaxPDU)
	}
	if config.Trace != nil {
		fmt.Fprintf(config.Trace, "> %s, to all stations\n    sent     %X\n", request.Describe(), protected)
	}
	return link.Broadcast(ctx, address, m.linkConfig(), m.ClientAddress, protected)
}

func checkBroadcast(config Config, request apdu.Message) error {
	m := &config.Model
	switch {
	case m.Timeout <= 0:
		return errIncompleteModel
	case !m.Protection.Has(Authenticated) || m.Protection.Has(Signed):
		return hint.With(fmt.Errorf("a broadcast cannot have the protection %v", m.Protection),
			"it must be authenticated, and cannot be signed, because a signature names one recipient")
	case carriesSecret(request.Service, request.Ref):
		return errors.New("a secret or a wrapped key is not broadcast: no meter would confirm that it has changed")
	case config.MeterTitle != nil:
		return errors.New("a broadcast reaches every meter, so it cannot be limited to one system title")
	}
	return nil
}
