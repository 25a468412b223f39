package dlms

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/dataprotection"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

func dataSender() *security.Party {
	s := security.Suite1
	return &security.Party{
		Suite: s, Title: systitle.Title([]byte("sender01")), Counter: security.NewCounter(1),
		Secrets: security.Secrets{GUEK: s.NewKey(), KEK: s.NewKey()},
	}
}

func protectedMessage(t *testing.T, p *security.Party, kind dataprotection.Kind, target apdu.Ref, value axdr.Data) axdr.Data {
	data, err := protect.ApplyData(p, "", value, protect.Layer{Kind: protect.GeneralCiphering, Protection: security.Authenticated | security.Encrypted})
	sectest.Check(t, err)
	return dataprotection.Message{Kind: kind, Objects: []dataprotection.Object{{Ref: target}}, Data: data}.Encode()
}

func openAPDUs(t *testing.T, secrets security.Secrets, apdus ...[]byte) []CapturedAPDU {
	t.Helper()
	var log []byte
	for _, b := range apdus {
		log = fmt.Appendf(log, "TX: %X\n", b)
	}
	capture, err := OpenCapture(log, OpenOptions{Secrets: Secrets(secrets)})
	sectest.Check(t, err)
	return capture.APDUs
}

func wantProtectedValue(t *testing.T, captured CapturedAPDU, name string, want axdr.Data) {
	t.Helper()
	if len(captured.Data) != 1 || captured.Data[0].Value == nil {
		t.Fatalf("got %+v (%v)", captured.Data, captured.Err)
	}
	if got := captured.Data[0]; got.Name != name || !bytes.Equal(got.Value.Encode(), want.Encode()) {
		t.Errorf("got %s with %v, want %s with %v", got.Name, got.Value, name, want)
	}
}

func TestProtectedResultsWithoutTheirRequests(t *testing.T) {
	p := dataSender()
	value := axdr.Structure(axdr.Uint32(7))
	result := protectedMessage(t, p, dataprotection.Result, apdu.Ref{}, value)
	encoded := result.Encode()
	apdus := openAPDUs(t, p.Secrets,
		apdu.Message{Service: apdu.Action, Form: apdu.Normal, Data: encoded}.MarshalResponse(),
		apdu.Message{Service: apdu.Action, Form: apdu.Block, Number: 1, Data: encoded[:20]}.MarshalResponse(),
		apdu.Message{Service: apdu.Action, Form: apdu.Block, Number: 2, Last: true, Data: encoded[20:]}.MarshalResponse(),
		axdr.Structure(axdr.Enum(1), result).Append(testenv.Hex(t, "0F 00000001 00")),
		axdr.Array(slices.Repeat([]axdr.Data{result}, 20)...).Append(testenv.Hex(t, "0F 00000001 00")),
	)
	for _, i := range []int{0, 2, 3} {
		wantProtectedValue(t, apdus[i], "result", value)
	}
	if len(apdus[4].Data) != maxProtectedData+1 {
		t.Fatalf("%d values were opened", len(apdus[4].Data))
	}
	testenv.WantError(t, apdus[4].Data[maxProtectedData].Err, "has 20 protected values, and only 16 are opened")
}

func TestKeyIsLearntFromAProtectedTransfer(t *testing.T) {
	p := dataSender()
	known := p.Secrets
	newKey := p.Suite.NewKey()
	wrapped, err := p.WrapKey(newKey)
	sectest.Check(t, err)
	keyData := setup.KeysData(setup.Key{ID: byte(GUEK), Data: wrapped})
	invocation := protectedMessage(t, p, dataprotection.Invoke, apdu.Ref{Class: setup.Class, Index: setup.KeyTransfer}, keyData)
	p.Secrets.GUEK = newKey
	values := axdr.Structure(axdr.Enum(1))
	request := func(kind dataprotection.Kind, parameter axdr.Data) []byte {
		method := apdu.Ref{Class: dataprotection.Class, Index: byte(kind)}
		return apdu.Message{Service: apdu.Action, Form: apdu.Normal, Ref: method, Data: parameter.Encode()}.MarshalRequest()
	}
	apdus := openAPDUs(t, known,
		request(dataprotection.Invoke, invocation),
		request(dataprotection.Set, protectedMessage(t, p, dataprotection.Set, apdu.Ref{}, values)),
		request(dataprotection.Set, axdr.Enum(1)),
	)
	wantProtectedValue(t, apdus[0], "invoke_protected_method", keyData)
	wantProtectedValue(t, apdus[1], "set_protected_attributes", values)
	testenv.WantError(t, apdus[2].Data[0].Err, "its parameter is malformed")
}

func TestExpansionIsLimitedForAWholeCapture(t *testing.T) {
	p := dataSender()
	plain := axdr.Octets(make([]byte, 1_000_000)).Append(testenv.Hex(t, "C401C100"))
	bomb, err := protect.Apply(p, "", plain, protect.Layer{Kind: protect.GeneralGloDed, Protection: security.Authenticated, Compressed: true})
	sectest.Check(t, err)
	const fitting = maxExpanded / 1_000_009
	apdus := openAPDUs(t, p.Secrets, slices.Repeat([][]byte{bomb}, fitting+2)...)
	sectest.Check(t, apdus[fitting-1].Err)
	for _, captured := range apdus[fitting:] {
		testenv.WantError(t, captured.Err, "limit of 64 MiB for all APDUs together")
	}
}
