package dlms

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// Relay acts as the broker for a third party (Green Book 9.2.7.3). It adds the
// association's protection to a general-ciphering or general-signing APDU that the third
// party has addressed to the meter. It returns the meter's reply, with only the layers
// for the third party left on it.
//
// The caller decides that thirdParty may use this association. An APDU from any other
// originator fails with [ErrPolicy]. The third party's protection is verified by the
// meter, and the request is never sent twice.
func (c *Client) Relay(ctx context.Context, thirdParty systitle.Title, request []byte) ([]byte, error) {
	if c.fatalErr != nil {
		return nil, c.fatalErr
	}
	envelope, err := protect.ReadEnvelope(request)
	if err != nil {
		return nil, hint.With(fmt.Errorf("the third party's APDU: %w", err), "a third party uses general-ciphering or general-signing")
	}
	if err := c.checkRelayed(thirdParty, envelope); err != nil {
		return nil, err
	}
	opts := c.optionsFor(c.generalForm(), c.association.protection)
	opts.thirdParty = &thirdParty
	opts.secret = !envelope.Protection.Has(security.Encrypted) // it may hold any secret
	reply, err := c.exchangeAsGiven(ctx, request, opts)
	if _, isException := errors.AsType[apdu.Exception](err); isException {
		return nil, hint.With(err, "the meter must hold the third party's certificates, and takes each request only once; check the third party's keys and the dialect too")
	}
	if err != nil {
		return nil, err
	}
	envelope, err = protect.ReadEnvelope(reply)
	if err != nil || envelope.Originator != c.meterTitle {
		return nil, c.protocolError(errors.New("its reply is not from the meter to the third party"))
	}
	return reply, nil
}

func (c *Client) checkRelayed(thirdParty systitle.Title, envelope protect.Envelope) error {
	switch {
	case !c.association.ciphered:
		return hint.Suggest(security.Errorf(ErrPolicy, "a third party's APDU needs a ciphered application context (Green Book 9.2.7.2.3)"),
			hint.DLMSUseCipheredContext)
	case thirdParty == c.party.Title || thirdParty == c.meterTitle:
		return security.Errorf(ErrPolicy, "a third party needs a system title of its own, but %v is the client's or the meter's", thirdParty)
	case envelope.Originator != thirdParty:
		return security.Errorf(ErrPolicy, "the APDU comes from %v, not from the third party %v", envelope.Originator, thirdParty)
	case envelope.Recipient != c.meterTitle:
		return security.Errorf(ErrPolicy, "the APDU is addressed to %v, but the meter is %v", envelope.Recipient, c.meterTitle)
	case envelope.Protection == 0:
		return security.Errorf(ErrPolicy, "the APDU has no protection by the third party")
	}
	return nil
}

// Send sends a plain xDLMS request as it is, under the association's protection, and
// returns the plain response. It serves the requests that [Client.Get], [Client.Set] and
// [Client.Action] cannot make, such as selective access, lists and ACCESS. The model's
// Conformance must offer them. Send does not read the response's result, does not ask
// for its next block, and never sends the request twice.
func (c *Client) Send(ctx context.Context, request []byte) ([]byte, error) {
	if c.fatalErr != nil {
		return nil, c.fatalErr
	}
	name := protect.Name(request)
	switch {
	case protect.IsProtected(request):
		return nil, hint.Suggest(fmt.Errorf("the APDU is already protected: it is %s", name), hint.DLMSNameThirdParty)
	case !isDataRequest(name) || !protect.WellFormed(request):
		return nil, errors.New("the APDU is not a well-formed GET, SET, ACTION or ACCESS request")
	}
	opts := c.defaultOptions()
	if strings.HasPrefix(name, "access") {
		opts = c.optionsFor(c.generalForm(), c.association.protection)
	}
	opts.secret = true // unless it is a single request for something that is not secret
	single, err := apdu.ParseRequest(request)
	if err == nil && (single.Form == apdu.Normal || single.Form == apdu.FirstBlock) {
		opts = c.withAccessRights(single.Service, single.Ref, opts)
		opts.secret = carriesSecret(single.Service, single.Ref)
	}
	return c.exchangeAsGiven(ctx, request, opts)
}

func isDataRequest(name string) bool {
	return name == "get-request" || name == "set-request" || name == "action-request" || name == "access-request"
}

// generalForm returns the form of ciphering for an APDU that has no service-specific form.
func (c *Client) generalForm() Ciphering {
	form := c.config.Model.requestForm()
	if form == GeneralGloCiphering {
		return form
	}
	return AddressedCiphering
}

var errReplyMissing = errors.New("an earlier request of this association has no authenticated reply: associate again")

// exchangeAsGiven exchanges an APDU that the caller has made. The client cannot choose its
// invoke-id, by which it would tell the reply from one that an attacker has kept back.
// So it sends no such APDU while a reply is missing, and no request at all if this one's is.
func (c *Client) exchangeAsGiven(ctx context.Context, request []byte, opts requestOptions) ([]byte, error) {
	if c.association.unprotectedRefusals > 0 {
		return nil, errReplyMissing
	}
	if err := c.beginRequest(opts); err != nil {
		return nil, err
	}
	c.association.foreignInvoke = true
	reply, err := c.exchange(ctx, request, opts)
	c.association.foreignInvoke = false
	if c.association.unprotectedRefusals > 0 {
		c.association.replyMissing = true
	}
	if c.isLost(err) {
		err = hint.Suggest(fmt.Errorf("%w, so it is unknown whether it carried out the request", err), hint.DLMSDatagramLost)
	}
	return reply, c.endRequest(err)
}
