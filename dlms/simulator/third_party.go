package simulator

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// splitLayers returns a request's outer layers, which are the client's, and the rest.
func (a *association) splitLayers(request []protect.Opened) (own, foreign []protect.Opened) {
	i := slices.IndexFunc(request, func(l protect.Opened) bool { return l.Originator != a.client })
	if i < 0 {
		return request, nil
	}
	return request[:i], request[i:]
}

// identifyThirdParty records whose request the client has relayed, if anybody's.
func (a *association) identifyThirdParty(request []protect.Opened) error {
	a.thirdParty = nil
	_, foreign := a.splitLayers(request)
	if len(foreign) == 0 {
		return nil
	}
	originator := foreign[0].Originator
	var given security.Protection
	for _, l := range foreign {
		if l.Originator != originator {
			return security.Errorf(security.ErrPolicy, "a layer from %v is inside one from the third party %v", l.Originator, originator)
		}
		given |= l.Protection
	}
	if given&(security.Authenticated|security.Signed) == 0 {
		return security.Errorf(security.ErrPolicy, "the request of the third party %v is neither authenticated nor signed by it", originator)
	}
	a.thirdParty = &originator
	return nil
}

// requester returns who made the present request: a third party, or else the client.
func (a *association) requester() systitle.Title {
	if a.thirdParty != nil {
		return *a.thirdParty
	}
	return a.client
}

// thirdPartyLayers returns the layers of a reply that are addressed to a third party.
// The reply is ciphered as the request was, and is signed only if that is required.
// With neither, it is a general-ciphering APDU without protection (Green Book 9.2.7.3).
func thirdPartyLayers(request []protect.Opened, required security.Protection) []protect.Layer {
	innermost := request[len(request)-1]
	address := protect.Layer{Kind: protect.GeneralCiphering, Recipient: innermost.Originator, TransactionID: innermost.TransactionID}
	layers := slices.DeleteFunc(protect.ReplyLayers(request), func(l protect.Layer) bool { return l.Kind == protect.GeneralSigning })
	if required.Has(security.Signed) {
		address.Kind = protect.GeneralSigning
		address.Protection = security.Signed
		return slices.Insert(layers, 0, address)
	}
	if len(layers) == 0 {
		return []protect.Layer{address}
	}
	return layers
}

// acceptOnce refuses the replay of a layer that the saved floor does not cover: one under
// a wrapped or agreed key, and any of a third party's. Of signatures, which have no
// counter, it also covers the client's if nothing else in the request has one.
func (a *association) acceptOnce(request protect.Result) error {
	var marks []string
	for _, use := range request.Counters {
		if use.Ephemeral || use.Sender != a.client {
			marks = append(marks, layerMark(use.Sender, binary.BigEndian.AppendUint32(slices.Clone(use.Key), use.Counter)))
		}
	}
	isUncounted := len(request.Counters) == 0 && !a.meter.config.Model.ReusesCounters
	for _, l := range request.Layers {
		if l.Kind == protect.GeneralSigning && (l.Originator != a.client || isUncounted) {
			marks = append(marks, layerMark(l.Originator, slices.Concat(l.TransactionID, l.DateTime, l.OtherInformation, request.Plain)))
		}
	}
	s := &a.meter.state
	if slices.ContainsFunc(marks, func(mark string) bool { return slices.Contains(s.Accepted, mark) }) {
		return security.Errorf(security.ErrPolicy, "the request of %v is a replay: the meter has accepted it before", a.requester())
	}
	s.Accepted = append(s.Accepted, marks...)
	s.Accepted = s.Accepted[max(0, len(s.Accepted)-security.MaxEphemeral):]
	return nil
}

// layerMark identifies a sender's key and counter, or its signed message, without disclosing it.
func layerMark(sender systitle.Title, content []byte) string {
	digest := sha256.Sum256(slices.Concat(sender[:], content))
	return hex.EncodeToString(digest[:16])
}
