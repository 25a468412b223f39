package dlms_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/test/gbcstest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// A replayBench has one sender, and a reader with a replay state.
type replayBench struct {
	t      *testing.T
	sender dlms.ProtectOptions
	reader dlms.OpenOptions
}

func newReplayBench(t *testing.T) *replayBench {
	title := systitle.Title{0x4D, 0x4D, 0x4D, 0, 0, 0xBC, 0x61, 0x4E}
	secrets := dlms.Secrets{GUEK: testenv.Hex(t, "000102030405060708090A0B0C0D0E0F"), GAK: testenv.Hex(t, "D0D1D2D3D4D5D6D7D8D9DADBDCDDDEDF")}
	key, certificate := gbcstest.NewKey(t, title, cert.DigitalSignature)
	return &replayBench{
		t:      t,
		sender: dlms.ProtectOptions{Suite: dlms.Suite1, Title: title, Secrets: secrets, Keys: []*keys.PrivateKey{key}},
		reader: dlms.OpenOptions{
			Sender: title, Secrets: secrets, Certificates: []*cert.Certificate{certificate},
			ReplayState: filepath.Join(t.TempDir(), "replay.state"),
		},
	}
}

func (b *replayBench) protect(counter uint32, layers ...dlms.Layer) []byte {
	b.t.Helper()
	o := b.sender
	o.Layers = layers
	o.NextCounter = func() (uint32, error) { return counter, nil }
	apdu, err := dlms.Protect(testenv.Hex(b.t, "C0010000080000010000FF0200"), o)
	if err != nil {
		b.t.Fatal(err)
	}
	return apdu
}

func (b *replayBench) accepts(apdu []byte) {
	b.t.Helper()
	if _, err := dlms.Open(apdu, b.reader); err != nil {
		b.t.Fatal(err)
	}
}

func (b *replayBench) refuses(apdu []byte, kind error, reason string) {
	b.t.Helper()
	opened, err := dlms.Open(apdu, b.reader)
	testenv.WantError(b.t, err, reason)
	if !errors.Is(err, kind) || opened.Plain != nil || opened.GBCS != nil {
		b.t.Fatalf("%v, with the plaintext %X", err, opened.Plain)
	}
}

var (
	taggedLayer   = dlms.Layer{Kind: dlms.GeneralGloDed, Protection: dlms.Authenticated | dlms.Encrypted}
	untaggedLayer = dlms.Layer{Kind: dlms.GeneralGloDed, Protection: dlms.Encrypted}
)

func TestReplayStateKeepsEachSenderAndKeyApart(t *testing.T) {
	b := newReplayBench(t)
	b.accepts(b.protect(0, taggedLayer))
	b.refuses(b.protect(0, taggedLayer), dlms.ErrPolicy, "its invocation counter is 0, and 0 was accepted before")
	b.accepts(b.protect(7, taggedLayer))
	b.refuses(b.protect(6, taggedLayer), dlms.ErrReplay, "is 6, and 7 was accepted before")

	b.sender.Title[7]++
	b.accepts(b.protect(1, taggedLayer))
	b.sender.Secrets.GUEK = bytes.Repeat([]byte{1}, 16)
	b.reader.Secrets = b.sender.Secrets
	b.accepts(b.protect(1, taggedLayer))
}

func TestForgeryDoesNotChangeTheReplayState(t *testing.T) {
	b := newReplayBench(t)
	forged := b.protect(1000, taggedLayer)
	forged[len(forged)-1] ^= 1
	b.refuses(forged, dlms.ErrVerify, "tag is wrong")
	b.accepts(b.protect(5, taggedLayer))

	// An APDU without a tag blocks only others without a tag.
	b.refuses(b.protect(5, untaggedLayer), dlms.ErrReplay, "5 was accepted before")
	b.accepts(b.protect(1000, untaggedLayer))
	b.refuses(b.protect(1000, untaggedLayer), dlms.ErrReplay, "1000 was accepted before")
	b.accepts(b.protect(6, taggedLayer))

	b.reader.Unverified = true
	_, err := dlms.Open(forged, b.reader)
	testenv.WantError(t, err, "records only what was verified")
}

func TestReplayOfASignedAPDU(t *testing.T) {
	b := newReplayBench(t)
	signed := dlms.Layer{Kind: dlms.GeneralSigning, Protection: dlms.Signed, Recipient: systitle.Title{2}, TransactionID: []byte{1}}
	b.accepts(b.protect(1, signed, taggedLayer))
	b.accepts(b.protect(2, signed, taggedLayer))
	b.refuses(b.protect(0, signed), dlms.ErrReplay, "the same signed message was accepted before")
	signed.TransactionID = []byte{2}
	b.accepts(b.protect(0, signed))
}

func TestReplayOfAGBCSMessage(t *testing.T) {
	b := newReplayBench(t)
	b.sender.Dialect = dlms.DialectGBCS
	message := func(id, code string) []byte {
		return b.protect(0, dlms.Layer{
			Kind: dlms.GeneralSigning, Protection: dlms.Signed, Recipient: systitle.Title{2},
			TransactionID: testenv.Hex(t, id), OtherInformation: testenv.Hex(t, code),
		})
	}
	b.accepts(message("01 0000000300000000", "0007")) // a top-up does not block other commands
	b.accepts(message("01 00000000000003E8", "000A"))
	b.accepts(message("03 00000000000003E8", "000A"))
	b.refuses(message("01 00000000000003E8", "000A"), dlms.ErrReplay, "its originator counter is 1000, and 1000 was accepted before")
	b.refuses(message("01 0000000200000000", "0007"), dlms.ErrReplay, "12884901888 was accepted before")
}

func TestReplayWithinOneCapture(t *testing.T) {
	b := newReplayBench(t)
	log := fmt.Sprintf("%X\n%[1]X\n%X\n", b.protect(1, taggedLayer), b.protect(2, taggedLayer))
	capture, err := dlms.OpenCapture([]byte(log), b.reader)
	if err != nil {
		t.Fatal(err)
	}
	for i, want := range []error{nil, dlms.ErrReplay, nil} {
		if got := capture.APDUs[i]; !errors.Is(got.Err, want) || (got.Plain == nil) != (want != nil) {
			t.Errorf("APDU %d: %v, %X", i+1, got.Err, got.Plain)
		}
	}
	b.refuses(b.protect(2, taggedLayer), dlms.ErrReplay, "2 was accepted before")
}

func TestNoPlaintextUntilTheReplayStateIsSaved(t *testing.T) {
	b := newReplayBench(t)
	errDisk := errors.New("the disk is full")
	restore := durable.SetFault(func(_ durable.Op, path string) error {
		if strings.HasPrefix(path, filepath.Dir(b.reader.ReplayState)) {
			return errDisk
		}
		return nil
	})
	apdu := b.protect(1, taggedLayer)
	b.refuses(apdu, errDisk, "replay.state")
	capture, err := dlms.OpenCapture(apdu, b.reader)
	if !errors.Is(err, errDisk) || capture.APDUs != nil {
		t.Errorf("%v, %v", err, capture)
	}
	restore()
	b.accepts(apdu)
}

// Every version must refuse what this file has recorded. Never change it.
func TestReplayStateOfFormat1(t *testing.T) {
	b := newReplayBench(t)
	const state = `dlmsca replay state 1
gbcs-response 4D4D4D0000BC614E 0200000000000000 000A 1000
signed 4D4D4D0000BC614E 3BFF9E7F4CDE4DBD9BC7EAA4318A56CE 0
unverified 4D4D4D0000BC614E 3AA9EA3E44B7A41B93F2E9435840E0B6 9
verified 4D4D4D0000BC614E 3AA9EA3E44B7A41B93F2E9435840E0B6 7
check E8B1053C
`
	if err := os.WriteFile(b.reader.ReplayState, []byte(state), 0o600); err != nil {
		t.Fatal(err)
	}
	b.refuses(b.protect(7, taggedLayer), dlms.ErrReplay, "7 was accepted before")
	b.refuses(b.protect(9, untaggedLayer), dlms.ErrReplay, "9 was accepted before")
	signed := dlms.Layer{Kind: dlms.GeneralSigning, Protection: dlms.Signed, Recipient: systitle.Title{2}, TransactionID: []byte{1}}
	b.refuses(b.protect(0, signed), dlms.ErrReplay, "the same signed message")
	signed.TransactionID = testenv.Hex(t, "02 00000000000003E8")
	signed.OtherInformation = []byte{0, 0x0A}
	b.refuses(b.protect(0, signed), dlms.ErrReplay, "1000 was accepted before")
	b.accepts(b.protect(8, taggedLayer))
}
