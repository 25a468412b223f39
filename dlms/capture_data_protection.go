package dlms

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/dataprotection"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
)

// maxProtectedData limits the protected values that are opened in one APDU.
const maxProtectedData = 16

// ProtectedData is a request to a Data protection object (class 30), or its result,
// as it was found in a captured APDU.
type ProtectedData struct {
	// Name is get_protected_attributes, set_protected_attributes,
	// invoke_protected_method or result.
	Name    string
	Members []Member // the attributes or the method that a request names
	// Requested are the layers that get_protected_attributes asks for, outermost first.
	// Such a request has no Layers and no Value.
	Requested []Layer
	Layers    []OpenedLayer // outermost first, up to the one that failed
	// Protection is what the layers give together.
	Protection Protection
	// Value is a structure with a member for each attribute, or a method's parameter
	// or result. It is nil after an error.
	Value *Value
	Err   error // why it did not open
}

// readProtectedRequest opens the parameter of a whole ACTION on a Data protection object.
func (c *conversation) readProtectedRequest(a *observedAssociation, captured *CapturedAPDU) {
	kind := dataprotection.Kind(a.action.Ref.Index)
	if kind < dataprotection.Get || kind > dataprotection.Invoke {
		return
	}
	parameter, err := axdr.ParseData(a.action.Data)
	var m dataprotection.Message
	if err == nil {
		m, err = dataprotection.Parse(kind, parameter)
	}
	if err != nil {
		captured.Data = []ProtectedData{{Name: kind.String(), Err: fmt.Errorf("its parameter is malformed: %w", err)}}
		return
	}
	data := c.openProtectedData(a, m)
	captured.Data = []ProtectedData{data}
	target := m.Objects[0]
	if kind == dataprotection.Invoke && data.Value != nil && target.Class == setup.Class && target.Index == setup.KeyTransfer {
		a.action.Data = data.Value.Encode()
		captured.Notes = append(captured.Notes, c.learnKeys(a)...)
	}
}

// readProtectedResult opens what a whole ACTION returned. The request may be missing
// from the capture, so the result is recognised by its structure.
func (c *conversation) readProtectedResult(a *observedAssociation, captured *CapturedAPDU) {
	// In blocks, some meters put "success, with data" before the value.
	result, err := axdr.ParseData(bytes.TrimPrefix(a.result, []byte{0, 1, 0}))
	if err == nil {
		c.readProtectedData(a, dataprotection.Find(result), captured)
	}
}

func (c *conversation) readProtectedData(a *observedAssociation, found []dataprotection.Message, captured *CapturedAPDU) {
	if captured.GBCS != nil {
		return // its keys follow other rules, and its items are open already
	}
	for i, m := range found {
		if i == maxProtectedData {
			err := fmt.Errorf("the APDU has %d protected values, and only %d are opened", len(found), maxProtectedData)
			captured.Data = append(captured.Data, ProtectedData{Name: m.Kind.String(), Err: err})
			break
		}
		captured.Data = append(captured.Data, c.openProtectedData(a, m))
	}
}

func (c *conversation) openProtectedData(a *observedAssociation, m dataprotection.Message) ProtectedData {
	data := ProtectedData{Name: m.Kind.String()}
	for _, o := range m.Objects {
		data.Members = append(data.Members, Member{Class: o.Class, Object: o.Name, Index: o.Index})
	}
	if m.Kind == dataprotection.Get {
		for _, l := range slices.Backward(m.Data.Layers) {
			data.Requested = append(data.Requested, publicLayer(l.Layer))
		}
		return data
	}
	result, err := c.openDataWithKnownKeys(a, m.Data)
	data.Layers = publicLayers(result.Layers, c.options)
	data.Protection = Protection(result.Protection)
	data.Err = err
	if err == nil {
		data.Value = &Value{result.Value}
	}
	return data
}

// openDataWithKnownKeys returns the first result that passes, or else the first failure.
func (c *conversation) openDataWithKnownKeys(a *observedAssociation, data protect.Data) (first protect.DataResult, firstErr error) {
	o := c.options
	for _, secrets := range c.knownSecrets(a) {
		o.Secrets = *secrets
		party, want := o.reader(c.ring)
		want.Protection = 0 // Require is about APDUs
		result, err := protect.OpenData(party, want, data)
		if err == nil {
			return result, nil
		}
		if firstErr == nil {
			first = result
			firstErr = err
		}
	}
	return first, firstErr
}
