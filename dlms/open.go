package dlms

import (
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/capture"
	"github.com/dlmsca/dlmsca/dlms/internal/counterfile"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// OpenOptions hold the keys that open an APDU, and the protection that it must have.
type OpenOptions struct {
	// Sender is the sender's system title, for a layer that does not carry it. A
	// service-specific ciphered APDU never does.
	Sender systitle.Title

	Secrets   Secrets
	Dedicated []byte
	// Keys and Certificates are selected by system title and key usage. A key
	// without a certificate may be used for any party. The certificates are not
	// validated: do that first, with package chain.
	Keys         []*keys.PrivateKey
	Certificates []*cert.Certificate

	// Dialect may be left zero for a GBCS message that has a MAC.
	Dialect Dialect
	// Suite, if not nil, is the suite that every layer must have.
	Suite *Suite
	// Require is the least protection that the layers must give together.
	// Without Authenticated or Signed, a forged APDU can pass.
	Require Protection
	// AllowMalformed accepts an encrypted layer without a tag even if it does
	// not decrypt to a well-formed APDU. A wrong key may then give random bytes.
	AllowMalformed bool
	// Unverified decrypts without checking any tag or signature, for a reader who
	// lacks the authentication key or a certificate. The result may be forged,
	// and its Protection is at most Encrypted.
	Unverified bool
	// ReplayState, if not empty, is the path of a file that remembers the counters of
	// the APDUs that passed. An APDU whose counter is not higher fails with [ErrReplay].
	// The file is created if it is missing, and is on disk before any plaintext is
	// returned. Any number of goroutines and processes may share it.
	ReplayState string

	budget *protect.ExpansionBudget // shared by the APDUs of one capture
}

// An Opened is an APDU without its protection.
type Opened struct {
	Plain      []byte
	Name       string        // of the plain APDU, such as get-request; "" if its tag is unknown
	Protection Protection    // what the layers give together
	Layers     []OpenedLayer // outermost first
	// Carriers name the frames and APDUs around the layers, outermost first: wrapper,
	// hdlc, mbus or llc, then gbt, then aarq, aare, rlrq or rlre. No authentication
	// tag covers their fields.
	Carriers []string
	// Malformed says that Plain is not a well-formed APDU, and that no tag or
	// signature confirms it. The cause may be a wrong key.
	Malformed bool
	// GBCS is the header and the encrypted items of a GBCS message, or nil.
	GBCS *GBCSMessage

	replayMarks []replayMark
}

// An OpenedLayer is a layer as it was found.
type OpenedLayer struct {
	Layer
	Name    string          // such as glo-get-request
	Sender  *systitle.Title // nil if it is neither in the APDU nor in the options
	Suite   Suite
	Dialect Dialect // where it matters

	SecurityControl byte   // of a ciphered layer
	Counter         uint32 // of a ciphered layer
	KeyData         []byte // the wrapped key, or the data of a key agreement
	Proof           []byte // the tag or the signature, if there is one

	// Passed is false for the layer that failed, whose fields are not verified.
	Passed bool
	// Unverified says that its tag or signature was ignored, as the options asked.
	Unverified bool
}

// Open checks and removes each layer of a captured APDU: at most 8 layers and
// 1 MiB. The APDU may still be in its wrapper, HDLC or M-Bus frames, behind an LLC
// header, in the blocks of a general block transfer, or in the APDU that opens or
// releases an association. Bytes without protection must be a well-formed APDU.
// Only with a ReplayState does Open detect a replay. The result may share the
// memory of apdu.
//
// After an error the result holds the layers read so far, and no plaintext.
// The error for a tag or a signature names any other dialect that would pass.
func Open(apdu []byte, o OpenOptions) (Opened, error) {
	m, err := unwrapOne(apdu)
	if err != nil {
		return Opened{}, err
	}
	acse, err := capture.ParseACSE(m.APDU)
	if err != nil {
		return Opened{}, err
	}
	if len(acse.User) == 0 {
		return Opened{}, fmt.Errorf("this %s carries no xDLMS APDU", acse.Name)
	}
	if title, err := systitle.FromBytes(acse.Title); err == nil {
		o.Sender = title
	}
	opened, err := openLayers(acse.User, o, security.NewKeyRing(o.Keys, o.Certificates))
	opened.Carriers = m.Carriers
	if acse.Name != "" {
		opened.Carriers = append(opened.Carriers, acse.Name)
	}
	if err != nil {
		return opened, err
	}
	stateErr := o.withReplayState(func(seen counterfile.Counters) { opened, err = refuseReplay(seen, opened) })
	if stateErr != nil {
		return Opened{Layers: opened.Layers, Carriers: opened.Carriers}, stateErr
	}
	return opened, err
}

// openLayers opens an xDLMS APDU that is not empty, and is in no carrier.
func openLayers(apdu []byte, o OpenOptions, ring security.KeyRing) (Opened, error) {
	if err := checkIsAPDU(apdu); err != nil {
		return Opened{}, err
	}
	party, want := o.reader(ring)
	if want.Dialect == "" && protect.IsGBCS(apdu) {
		want.Dialect = protect.GBCS
	}
	result, err := protect.Open(party, want, apdu)
	opened := Opened{Plain: result.Plain, Name: result.Name, Protection: Protection(result.Protection), GBCS: publicGBCS(result.GBCS)}
	opened.Layers = publicLayers(result.Layers, o)
	if err == nil && opened.Protection&(Authenticated|Signed) == 0 {
		// The payload of a GBCS message need not be xDLMS.
		isGBCS := len(opened.Layers) > 0 && opened.Layers[len(opened.Layers)-1].Kind == GeneralSigning
		opened.Malformed = !isGBCS && !protect.WellFormed(opened.Plain)
	}
	if err == nil && o.ReplayState != "" {
		opened.replayMarks = replayMarks(opened, result.Counters)
	}
	return opened, err
}

// reader returns the party that reads a capture, and what it expects.
func (o OpenOptions) reader(ring security.KeyRing) (*security.Party, protect.Expect) {
	party := &security.Party{Secrets: security.Secrets(o.Secrets), Dedicated: o.Dedicated, Ring: ring}
	want := protect.Expect{
		Capture: true, Peer: o.Sender, AnySuite: o.Suite == nil, Malformed: o.AllowMalformed, Unverified: o.Unverified,
		Protection: security.Protection(o.Require), Dialect: protect.Dialect(o.Dialect), Budget: o.budget,
	}
	if o.Suite != nil {
		party.Suite = security.Suite(*o.Suite)
	}
	return party, want
}

func publicLayers(layers []protect.Opened, o OpenOptions) (public []OpenedLayer) {
	for _, l := range layers {
		layer := OpenedLayer{
			Layer: publicLayer(l.Layer), Name: l.Name, Suite: Suite(l.Suite), Dialect: Dialect(l.Dialect),
			SecurityControl: byte(l.Header.Control), Counter: l.Header.Counter,
			KeyData: l.KeyData, Proof: l.Proof, Passed: l.Passed, Unverified: o.Unverified,
		}
		if l.HasOriginator {
			layer.Sender = &l.Originator
		}
		public = append(public, layer)
	}
	return public
}

// checkIsAPDU refuses bytes that are neither protected nor a plain APDU. They
// may well be ciphered, in a frame of an unknown kind.
func checkIsAPDU(b []byte) error {
	switch {
	case protect.IsProtected(b), protect.WellFormed(b):
		return nil
	case protect.Name(b) == "":
		return fmt.Errorf("no xDLMS APDU begins with %02X", b[0])
	}
	return fmt.Errorf("these %d bytes are not a well-formed APDU, although their first byte is the tag of %s", len(b), protect.Name(b))
}

// Checks names what was verified in a layer that passed: "wrapped key",
// "ephemeral key's signature", "key confirmation", "tag" and "signature".
func (l OpenedLayer) Checks() (names []string) {
	ciphered := l.Protection&(Authenticated|Encrypted) != 0
	agreed := l.Key == OnePassKey || l.Key == StaticKey
	for _, check := range []struct {
		name string
		made bool
	}{
		{"wrapped key", ciphered && l.Key == WrappedKey},
		{"ephemeral key's signature", ciphered && l.Key == OnePassKey},
		{"key confirmation", ciphered && agreed && security.Suite(l.Suite).IsGOST()},
		{"tag", l.Protection.Has(Authenticated)},
		{"signature", l.Protection.Has(Signed)},
	} {
		if l.Passed && !l.Unverified && check.made {
			names = append(names, check.name)
		}
	}
	return names
}
