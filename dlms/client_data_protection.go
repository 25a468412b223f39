package dlms

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/dataprotection"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// DataProtection says how a Data protection object (class 30) protects values.
type DataProtection struct {
	// Object is the Data protection object, or zero for 0.0.43.2.0.255.
	Object ObjectName
	// Protection applies in both directions. A value is signed first and then ciphered.
	Protection Protection
	// Key is UnicastKey, WrappedKey, OnePassKey or StaticKey.
	Key KeySource
}

// Check returns an error unless a client of the suite can use p.
func (p DataProtection) Check(suite Suite) error {
	isAgreed := p.Key == OnePassKey || p.Key == StaticKey
	switch {
	case p.Protection == 0 || p.Protection&^(Authenticated|Encrypted|Signed) != 0:
		return errors.New("protected data must be authenticated, encrypted or signed")
	case p.Key != UnicastKey && p.Key != WrappedKey && !isAgreed:
		return fmt.Errorf("the key of protected data is guek, wrapped, one-pass or static, not %v", p.Key)
	case p.Key != UnicastKey && p.Protection == Signed:
		return errors.New("data that is only signed has no key source")
	case isAgreed || p.Protection.Has(Signed):
		_, err := security.Suite(suite).Curve()
		return err
	}
	return nil
}

// A ProtectedClient reaches attributes and methods through a Data protection object.
// Each value has its own protection, inside that of the association's APDUs. Only the
// latter covers the name of the attribute or method.
type ProtectedClient struct {
	client     *Client
	protection DataProtection
	meter      systitle.Title
	replays    security.ReplayWindow
}

// WithDataProtection returns a view of the association in which values are protected.
func (c *Client) WithDataProtection(p DataProtection) (*ProtectedClient, error) {
	if err := p.Check(c.config.Model.Suite); err != nil {
		return nil, err
	}
	if p.Object == (ObjectName{}) {
		p.Object = dataprotection.DefaultName
	}
	meter := c.meterTitle
	if meter == (systitle.Title{}) && c.config.MeterTitle != nil {
		meter = *c.config.MeterTitle
	}
	if meter == (systitle.Title{}) || c.party.Title == (systitle.Title{}) {
		return nil, security.Errorf(ErrMissing, "data protection needs the system titles of both the client and the meter")
	}
	if err := checkDistinctTitles(c.party.Title, meter); err != nil {
		return nil, err
	}
	return &ProtectedClient{client: c, protection: p, meter: meter}, nil
}

// Get is like [Client.Get], but calls get_protected_attributes.
func (p *ProtectedClient) Get(ctx context.Context, attribute Member) ([]byte, error) {
	var wanted protect.Data
	for _, l := range p.layers() {
		wanted.Layers = append(wanted.Layers, protect.DataLayer{Layer: l, Originator: p.client.party.Title})
	}
	result, err := p.call(ctx, dataprotection.Get, attribute, wanted, attribute.IsSecretAttribute())
	if err != nil {
		return nil, err
	}
	values, err := p.open(result, wanted)
	if err != nil {
		return nil, fmt.Errorf("the protected value: %w", err)
	}
	members, err := values.AsStructure(1)
	if err != nil {
		return nil, p.client.protocolError(fmt.Errorf("the protected value: %w", err))
	}
	return members[0].Encode(), nil
}

// Set is like [Client.Set], but calls set_protected_attributes.
func (p *ProtectedClient) Set(ctx context.Context, attribute Member, value []byte) error {
	parsed, err := axdr.ParseData(value)
	if err != nil {
		return fmt.Errorf("the value to set: %w", err)
	}
	data, err := p.apply(axdr.Structure(parsed))
	if err != nil {
		return err
	}
	_, err = p.call(ctx, dataprotection.Set, attribute, data, attribute.IsSecretAttribute())
	return err
}

// Action is like [Client.Action], but calls invoke_protected_method. A nil parameter is
// sent as null-data, and a result of null-data is returned as nil.
func (p *ProtectedClient) Action(ctx context.Context, method Member, parameter []byte) (encoded []byte, err error) {
	var parsed axdr.Data
	if parameter != nil {
		parsed, err = axdr.ParseData(parameter)
		if err != nil {
			return nil, fmt.Errorf("the parameter: %w", err)
		}
	}
	data, err := p.apply(parsed)
	if err != nil {
		return nil, err
	}
	result, err := p.call(ctx, dataprotection.Invoke, method, data, method.IsSecretMethod())
	if err != nil || result.Type == axdr.TypeNull {
		return nil, err
	}
	value, err := p.open(result, data)
	if err != nil {
		return nil, fmt.Errorf("the meter reports success, but its protected result cannot be used: %w", err)
	}
	if value.Type == axdr.TypeNull {
		return nil, nil
	}
	return value.Encode(), nil
}

// layers returns the layers of a new request, innermost first.
func (p *ProtectedClient) layers() (layers []protect.Layer) {
	id := p.client.party.Suite.NewTransactionID()
	if p.protection.Protection.Has(Signed) {
		layers = append(layers, protect.Layer{Kind: protect.GeneralSigning, Protection: security.Signed, Recipient: p.meter, TransactionID: id})
	}
	if ciphering := security.Protection(p.protection.Protection &^ Signed); ciphering != 0 {
		layers = append(layers, protect.Layer{
			Kind: protect.GeneralCiphering, Key: protect.KeySource(p.protection.Key), Protection: ciphering, Recipient: p.meter, TransactionID: id,
		})
	}
	return layers
}

func (p *ProtectedClient) apply(value axdr.Data) (protect.Data, error) {
	return protect.ApplyData(&p.client.party, protect.Dialect(p.client.config.Model.Dialect), value, p.layers()...)
}

func (p *ProtectedClient) call(ctx context.Context, kind dataprotection.Kind, member Member, data protect.Data, secret bool) (axdr.Data, error) {
	request := dataprotection.Message{Kind: kind, Objects: []dataprotection.Object{{Ref: member.ref()}}, Data: data}
	method := apdu.Ref{Class: dataprotection.Class, Name: p.protection.Object, Index: byte(kind)}
	opts := p.client.defaultOptions()
	opts.secret = secret
	result, err := p.client.call(ctx, apdu.Action, method, new(request.Encode()), opts)
	if _, isResult := errors.AsType[apdu.Result](err); isResult {
		err = hint.With(err, "check %v, the Data protection object %v and its required_protection (attribute 6), and that the meter holds the keys and certificates for this protection",
			member, p.protection.Object)
	}
	return result, err
}

// open checks that a result answers the request, and removes its protection.
func (p *ProtectedClient) open(result axdr.Data, request protect.Data) (axdr.Data, error) {
	c := p.client
	reply, err := dataprotection.Parse(dataprotection.Result, result)
	if err != nil {
		return axdr.Data{}, c.protocolError(err)
	}
	if err := checkAnswers(reply.Data, request.ReplyLayers(c.party.Suite)); err != nil {
		return axdr.Data{}, err
	}
	party := c.party
	party.ReplayWindow = &p.replays
	want := protect.Expect{Peer: p.meter, Protection: request.Protection(), Dialect: protect.Dialect(c.config.Model.Dialect)}
	opened, err := protect.OpenData(&party, want, reply.Data)
	return opened.Value, err
}

// checkAnswers refuses a result that was made for another request, or under a key that
// more parties may hold than the one that was asked for.
func checkAnswers(reply protect.Data, expected []protect.Layer) error {
	for _, got := range reply.Layers {
		for _, want := range expected {
			switch {
			case got.Kind != want.Kind:
			case got.Key != want.Key:
				return security.Errorf(ErrPolicy, "its key source is %v, but %v was requested", KeySource(got.Key), KeySource(want.Key))
			case want.TransactionID != nil && !bytes.Equal(got.TransactionID, want.TransactionID):
				return security.Errorf(ErrVerify, "it was protected for another transaction")
			}
		}
	}
	return nil
}
