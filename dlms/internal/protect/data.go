package protect

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/systitle"
)

// Data is a COSEM value under the protection of a Data protection object. The
// algorithms are those for APDUs (Green Book 9.2.7.5). A ciphered layer is the content
// of a general-ciphering APDU, whose header is in Layers and has no date-time. A signed
// layer is a whole general-signing APDU.
type Data struct {
	Layers  []DataLayer // innermost first
	Content []byte
}

// A DataLayer is the protection parameters of one layer. Its Kind is
// GeneralCiphering or GeneralSigning.
type DataLayer struct {
	Layer
	Originator systitle.Title
	KeyData    []byte // the wrapped key, or the data of the agreement
}

// Protection returns what the layers announce together. Nothing in it is verified.
func (d Data) Protection() (all security.Protection) {
	for _, l := range d.Layers {
		all |= l.Protection
	}
	return all
}

// ReplyLayers returns the layers of the reply to a request with these parameters.
func (d Data) ReplyLayers(s security.Suite) []Layer {
	var request []Opened
	for _, l := range slices.Backward(d.Layers) {
		request = append(request, Opened{Layer: l.Layer, Originator: l.Originator, Suite: s})
	}
	return ReplyLayers(request)
}

// ApplyData is like [Apply] for a COSEM value.
func ApplyData(p *security.Party, d Dialect, value axdr.Data, layers ...Layer) (Data, error) {
	if err := errors.Join(p.Suite.Check(), d.Check()); err != nil {
		return Data{}, err
	}
	data := Data{Content: value.Encode()}
	for _, l := range layers {
		f := &wireLayer{Layer: l, originator: p.Title, content: data.Content}
		if err := f.apply(p, d.For(p.Suite)); err != nil {
			return Data{}, err
		}
		data.Layers = append(data.Layers, DataLayer{Layer: f.Layer, Originator: p.Title, KeyData: f.keyData})
		data.Content = f.content
		if l.Kind == GeneralSigning {
			data.Content = f.encode()
		}
	}
	return data, nil
}

// A DataResult is a COSEM value without its protection.
type DataResult struct {
	Value      axdr.Data
	Layers     []Opened // outermost first
	Protection security.Protection
}

// OpenData is like [Open] for a COSEM value. The sender ciphers the value before the
// APDU around it, so the value has the lower invocation counter. The party therefore
// needs another ReplayWindow than the one for APDUs.
func OpenData(p *security.Party, want Expect, data Data) (DataResult, error) {
	o := &opener{party: *p, want: want}
	value, err := o.openDataLayers(data)
	if err == nil && !o.protection.Has(want.Protection) {
		err = security.Errorf(security.ErrPolicy, "its protection is %v, but %v is required", o.protection, want.Protection)
	}
	if err == nil {
		err = p.ReplayWindow.Accept(o.uses...)
	}
	if err != nil {
		return DataResult{Layers: o.layers}, err
	}
	return DataResult{Value: value, Layers: o.layers, Protection: o.protection}, nil
}

func (o *opener) openDataLayers(data Data) (axdr.Data, error) {
	content := data.Content
	for _, l := range slices.Backward(data.Layers) {
		report := Opened{Layer: l.Layer, Name: "ciphering", Originator: l.Originator, HasOriginator: true, KeyData: l.KeyData}
		open := o.decipherData
		if l.Kind == GeneralSigning {
			report.Name = "signature"
			open = o.verifyData
		}
		var err error
		content, err = open(l, &report, content)
		report.Passed = err == nil
		o.layers = append(o.layers, report)
		if err != nil {
			return axdr.Data{}, err
		}
		o.protection |= o.verifiedProtection(report.Protection)
	}
	value, err := axdr.ParseData(content)
	switch {
	case err == nil:
		return value, nil
	case o.protection == security.Encrypted:
		return axdr.Data{}, security.Errorf(security.ErrVerify, "it does not decrypt to a COSEM value: the key is wrong, or the data is damaged")
	}
	return axdr.Data{}, errors.New("its content is not a COSEM value")
}

func (o *opener) decipherData(l DataLayer, report *Opened, content []byte) ([]byte, error) {
	f := &wireLayer{Layer: l.Layer, originator: l.Originator, hasOriginator: true, hasKeyInfo: true, keyData: l.KeyData, content: content}
	for _, value := range f.values() {
		f.fields = axdr.AppendOctets(f.fields, value)
	}
	plain, err := o.decipher(f, report)
	if err == nil && report.Protection != l.Protection {
		return nil, security.Errorf(security.ErrVerify, "its parameters announce the protection %v, but its security control byte announces %v", l.Protection, report.Protection)
	}
	return plain, err
}

func (o *opener) verifyData(l DataLayer, report *Opened, content []byte) ([]byte, error) {
	if len(content) == 0 || content[0] != tagGeneralSigning {
		return nil, errors.New("its parameters announce a signature, but it is not a general-signing APDU")
	}
	f, err := parse(content)
	if err != nil {
		return nil, fmt.Errorf("general-signing: %w", err)
	}
	sameParties := f.originator == l.Originator && f.Recipient == l.Recipient
	if !sameParties || !bytes.Equal(f.TransactionID, l.TransactionID) || !bytes.Equal(f.OtherInformation, l.OtherInformation) {
		return nil, security.Errorf(security.ErrVerify, "its parameters differ from the header that is signed")
	}
	if len(f.signature) == 0 {
		return nil, security.Errorf(security.ErrVerify, "its signature is empty")
	}
	return f.content, o.verify(f, report)
}
