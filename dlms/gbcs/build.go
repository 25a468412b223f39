package gbcs

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// Options say who sends a command, and to which device.
type Options struct {
	Device systitle.Title
	// Certificate is the sender's, and Key its private key. For a command that has
	// only a MAC, they are the broker's key-agreement certificate and key.
	Certificate *cert.Certificate
	Key         *keys.PrivateKey

	// BrokerKey is the access control broker's key-agreement key. With it, a signed
	// command also gets the MAC that the broker would otherwise add.
	BrokerKey *keys.PrivateKey
	// DeviceCertificate is the device's key-agreement certificate, which a MAC needs.
	DeviceCertificate *cert.Certificate

	// Counters is the folder that records the last originator counter of each sender
	// and device. Any number of goroutines and processes may share it.
	Counters string
	// Counter is the originator counter to use, which must be higher than the recorded
	// one. Zero takes the next one. The first command to a device needs a Counter:
	// a guess could repeat a counter that another system has used, or be so high that
	// the device refuses that system's later commands.
	Counter uint64
}

// Build checks a command, records its originator counter on disk, and returns the
// signed message and that counter. No counter is returned twice, because a repeat
// would also repeat the key and the nonce of the MAC.
//
// An error that matches dlms.ErrPolicy means that the command or the counter was refused.
func Build(c Command, o Options) (apdu []byte, counter uint64, err error) {
	if c == nil {
		return nil, 0, errors.New("no command was given")
	}
	sender, err := o.checkSender(c)
	if err != nil {
		return nil, 0, err
	}
	if err := c.check(o.Device); err != nil {
		return nil, 0, refusal("%w", err)
	}
	macKey, err := o.macKey(c)
	if err != nil {
		return nil, 0, err
	}
	counter, err = o.reserveCounter(sender, ownFloor(c, sender))
	if err != nil {
		return nil, 0, err
	}
	apdu, err = o.protect(c, sender, counter, macKey)
	if err != nil {
		return nil, 0, err
	}
	return apdu, counter, nil
}

func refusal(format string, args ...any) error {
	return security.Errorf(dlms.ErrPolicy, format, args...)
}

// checkSender returns the sender's identifier.
func (o Options) checkSender(c Command) (systitle.Title, error) {
	if o.Key == nil || o.Certificate == nil {
		return systitle.Title{}, security.Errorf(dlms.ErrMissing, "the sender's certificate and private key are needed")
	}
	sender, err := checkEndEntity(o.Certificate)
	if err != nil {
		return sender, refusal("the sender's certificate: %w", err)
	}
	usage := cert.DigitalSignature
	if !c.signed() {
		usage = cert.KeyAgreement
	}
	public, _ := o.Certificate.PublicKey() // checkEndEntity has read it
	switch {
	case !public.Equal(o.Key.Public()):
		return sender, refusal("the private key does not belong to the sender's certificate")
	case o.Certificate.KeyUsage() != usage:
		return sender, refusal("the sender's certificate is for %v, and this command needs %v", o.Certificate.KeyUsage(), usage)
	case o.Device == systitle.Title{} || o.Device == sender:
		return sender, refusal("%v cannot be the device of a command from %v", o.Device, sender)
	}
	return sender, nil
}

// macKey returns the private key that makes the command's MAC, or nil if it gets none.
func (o Options) macKey(c Command) (*keys.PrivateKey, error) {
	key := o.BrokerKey
	if !c.signed() {
		key = o.Key
	}
	switch {
	case key == nil && o.DeviceCertificate == nil:
		return nil, nil
	case key == nil:
		return nil, security.Errorf(dlms.ErrMissing, "the MAC needs the broker's key-agreement key")
	case o.DeviceCertificate == nil:
		return nil, security.Errorf(dlms.ErrMissing, "the MAC needs the device's key-agreement certificate")
	case key.Suite() != keys.P256:
		return nil, refusal("the broker's key is not a P-256 key")
	}
	holder, err := checkEndEntity(o.DeviceCertificate)
	if err != nil {
		return nil, refusal("the device's certificate: %w", err)
	}
	if usage := o.DeviceCertificate.KeyUsage(); holder != o.Device || usage != cert.KeyAgreement {
		return nil, refusal("the MAC needs the keyAgreement certificate of %v, not the %v certificate of %v", o.Device, usage, holder)
	}
	return key, nil
}

// ownFloor returns the highest floor that a command sets for the sender itself.
func ownFloor(c Command, sender systitle.Title) (highest uint64) {
	var replace ReplaceAnchors
	switch c := c.(type) {
	case ReplaceAnchors:
		replace = c
	case *ReplaceAnchors:
		replace = *c
	}
	for _, floor := range replace.Floors {
		for _, a := range replace.Anchors {
			holder, _ := a.Certificate.Title() // check has read it
			if a.Cell.Role == floor.Role && holder == sender {
				highest = max(highest, floor.Counter)
			}
		}
	}
	return highest
}

func (o Options) protect(c Command, sender systitle.Title, counter uint64, macKey *keys.PrivateKey) ([]byte, error) {
	code, payload := c.encode(counter)
	header := dlms.Layer{
		Kind: dlms.GeneralSigning, Recipient: o.Device,
		TransactionID:    binary.BigEndian.AppendUint64([]byte{byte(dlms.GBCSCommand)}, counter),
		OtherInformation: binary.BigEndian.AppendUint16(nil, code),
	}
	if c.signed() {
		header.Protection = dlms.Signed
	}
	options := dlms.ProtectOptions{
		Suite: dlms.Suite1, Dialect: dlms.DialectGBCS, Title: sender,
		Layers: []dlms.Layer{header}, Keys: []*keys.PrivateKey{o.Key},
	}
	apdu, err := dlms.Protect(payload, options)
	if err != nil || macKey == nil {
		return apdu, err
	}
	options.Layers = []dlms.Layer{{Kind: dlms.GBCSMAC}}
	options.Keys = []*keys.PrivateKey{macKey}
	options.Certificates = []*cert.Certificate{o.DeviceCertificate}
	apdu, err = dlms.Protect(apdu, options)
	if err != nil {
		return nil, fmt.Errorf("adding the MAC: %w", err)
	}
	return apdu, nil
}
