package main

import (
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/gbcs"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/systitle"
)

func (a *app) gbcsCommands() []*cobra.Command {
	group := cli.Group("gbcs", "Build and read the certificate messages of UK meters (GBCS)",
		a.gbcsNewKeyCommand(), a.gbcsStoreCertCommand(), a.gbcsReadCertCommand(),
		a.gbcsListAnchorsCommand(), a.gbcsReplaceAnchorsCommand(), a.gbcsReadCommand())
	group.Long = `Build the commands that manage the keys and certificates of a smart meter in Great
Britain, and read its answers (GBCS use cases CS02a to CS02g). Nothing is sent:
commands reach a device through the access control broker, which adds its MAC.

Each command gets the sender's next originator counter for that device, which is
recorded on disk first. The first command to a device needs --counter.`
	group.Example = `  dlmsca gbcs new-key --usage signing --device 00DB1234567890A0 --key supplier.key --cert supplier.pem --counter 1000
  dlmsca gbcs read response.hex --cert device.pem --out new.csr
  dlmsca issue new.csr --template smki-device-datasign --replace --out new.pem
  dlmsca gbcs store-cert new.pem --key supplier.key --cert supplier.pem`
	return []*cobra.Command{group}
}

// gbcsFlags are the flags of every command that builds a message.
type gbcsFlags struct {
	device                *systitle.Title
	key, cert             string
	brokerKey, deviceCert string
	counter               uint64
	counters              string
	out                   string
	binary, base64        bool
}

func (a *app) addGBCSFlags(cmd *cobra.Command, f *gbcsFlags) {
	flags := cmd.Flags()
	flags.SortFlags = false
	titleFlag(cmd, &f.device, "device", "the device's identifier (EUI-64): 16 hex digits")
	flags.StringVar(&f.key, "key", "", "the sender's private key: a `FILE` or a PKCS#11 URI")
	flags.StringVar(&f.cert, "cert", "", "the `FILE` of that key's certificate, which names the sender")
	cli.Flag(cmd, &f.counter, "counter", "N", "the originator counter, in decimal or as 0x… (default the next after the recorded one)", func(text string) (uint64, error) {
		n, err := parseOriginatorCounter(text)
		if err == nil && n == 0 {
			return 0, errors.New("the lowest originator counter is 1")
		}
		return n, err
	})
	flags.StringVar(&f.counters, "counters", "", "the `FOLDER` that records counters (default $DLMSCA_COUNTERS, or dlmsca/counters in the user's configuration folder)")
	flags.StringVar(&f.brokerKey, "broker-key", "", "also add the broker's MAC, with the key-agreement key in `FILE`")
	flags.StringVar(&f.deviceCert, "device-cert", "", "the `FILE` of the device's key-agreement certificate, for the MAC")
	flags.StringVar(&f.out, "out", "", "write the command to `FILE`, not to standard output")
	flags.BoolVar(&f.base64, "base64", false, "write base64, not hex")
	flags.BoolVar(&f.binary, "binary", false, "write bytes, not hex")
	a.JSONFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("base64", "binary")
	cli.Require(cmd, "key", "cert")
}

// parseOriginatorCounter refuses leading zeros, because such a number may be hex.
func parseOriginatorCounter(text string) (uint64, error) {
	digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x")
	base := 10
	if isHex {
		base = 16
	} else if len(text) > 1 && text[0] == '0' {
		return 0, fmt.Errorf("write hex as 0x%.16s, and decimal without leading zeros", text)
	}
	n, err := strconv.ParseUint(digits, base, 64)
	if err != nil {
		return 0, errors.New("an originator counter is a whole number of at most 64 bits")
	}
	return n, nil
}

// A gbcsBuildReport is the result of building a command, as --json prints it.
type gbcsBuildReport struct {
	Originator systitle.Title `json:"originator"`
	Recipient  systitle.Title `json:"recipient"`
	Counter    uint64         `json:"originator_counter"`
	Message    string         `json:"message"`
}

// buildGBCS builds and writes the command that compose returns for the sender's certificate.
func (a *app) buildGBCS(f *gbcsFlags, compose func(sender *cert.Certificate) (gbcs.Command, error)) error {
	if toStdout(f.out) && f.binary && (a.JSON || a.StdoutIsTerminal()) {
		return cli.Usagef("--binary needs --out FILE here")
	}
	result, err := a.openResult(f.out)
	if err != nil {
		return err
	}
	defer result.abort()
	sender, err := a.readCertificate(f.cert)
	if err != nil {
		return err
	}
	command, err := compose(sender)
	if err != nil {
		return err
	}
	options, err := a.gbcsOptions(f, sender)
	if err != nil {
		return err
	}
	apdu, counter, err := gbcs.Build(command, options)
	if errors.Is(err, dlms.ErrPolicy) {
		return cli.Refusal(err)
	}
	if errors.Is(err, dlms.ErrMissing) && hint.Of(err) == "" {
		return hint.With(err, "a MAC needs --device-cert, and also --broker-key unless --key is the broker's key-agreement key")
	}
	if err != nil {
		return err
	}
	report := gbcsBuildReport{Recipient: options.Device, Counter: counter, Message: fmt.Sprintf("%X", apdu)}
	report.Originator, _ = sender.Title() // Build has checked it
	if f.base64 {
		report.Message = base64.StdEncoding.EncodeToString(apdu)
	}
	if !f.binary {
		apdu = []byte(report.Message + "\n")
	}
	if !a.JSON || !toStdout(f.out) {
		if err := result.write(apdu); err != nil {
			return err
		}
	}
	if a.JSON {
		return a.PrintJSON(report)
	}
	a.Notef("built a command from %v to %v, with the originator counter %d", report.Originator, report.Recipient, counter)
	return nil
}

func (a *app) gbcsOptions(f *gbcsFlags, sender *cert.Certificate) (o gbcs.Options, err error) {
	o = gbcs.Options{Device: *f.device, Certificate: sender, Counter: f.counter, Counters: a.countersFolder(f.counters)}
	o.Key, err = a.readKey(f.key)
	if err == nil && f.brokerKey != "" {
		o.BrokerKey, err = a.readKey(f.brokerKey)
	}
	if err == nil && f.deviceCert != "" {
		o.DeviceCertificate, err = a.readCertificate(f.deviceCert)
	}
	return o, err
}

// withoutBase64 decodes a GBCS message in base64, and returns any other data unchanged.
// Such a message begins with DD 00 or DF 09, whose base64 is not hex.
func withoutBase64(data []byte) ([]byte, error) {
	text, err := input.Text(data)
	text = strings.TrimSpace(text)
	if err != nil || !strings.HasPrefix(text, "3QAA") && !strings.HasPrefix(text, "3wk") {
		return data, nil
	}
	text = strings.TrimRight(strings.Join(strings.Fields(text), ""), "=")
	apdu, err := base64.RawStdEncoding.DecodeString(text)
	if err != nil {
		return nil, fmt.Errorf("it must hold one GBCS message in base64: %w", err)
	}
	return apdu, nil
}
