package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/systitle"
)

func (a *app) apduOpenCommand() *cobra.Command {
	var flags apduFlags
	var require *dlms.Protection
	var unverified bool
	cmd := &cobra.Command{
		Use:   "open FILE",
		Short: "Check and remove the protection of captured APDUs",
		Long: `Open removes each layer of protection from an APDU, and shows its fields, what
was verified and the plain APDU. FILE holds hex, binary or a log with times and
TX/RX labels, such as the output of --trace. The APDUs may be in wrapper, HDLC or
M-Bus frames, in general blocks, or in an AARQ, an AARE or a release.

Several APDUs are read as a conversation: the system titles and the dedicated key
come from the association, and both HLS answers are checked.

Keys and certificates are picked by title and key usage. For a GBCS command, the
--key is the access control broker's. No PKI is needed, and no certificate is
validated: that is the job of "dlmsca verify".

Exit status: 0 every tag and signature verified; 1 one did not, or the suite or
the protection is not as demanded; 2 a key is missing or the APDU is unreadable.
An APDU that is only encrypted has nothing to verify, and opens with a warning.
Anyone can strip a tag, so scripts should say --require authenticated.`,
		Example: `  dlmsca apdu open reply.hex --keys meter.yaml --title 4D4D4D0000BC614E
  dlmsca apdu open session.log --keys meter.yaml
  dlmsca apdu open push.hex --keys guek-only.yaml --unverified
  dlmsca apdu open reply.bin --key client-agree.key --cert meter-sign.pem --keys meter.yaml
  dlmsca apdu open command.hex --key broker.key --cert device-agree.pem --cert supplier-sign.pem
  dlmsca apdu open - --keys meter.yaml --suite 1 --require authenticated,encrypted --json`,
		RunE: func(_ *cobra.Command, args []string) error { return a.apduOpen(args[0], &flags, require, unverified) },
	}
	flags.add(cmd, "the sender's system title, which a service-specific APDU does not carry", ": refuse any other (default any)")
	cli.Flag(cmd, &require, "require", "LIST", "the least protection: authenticated, encrypted, signed, or none (default any one of them)", optionalValue(dlms.ParseProtection))
	cmd.Flags().BoolVar(&unverified, "unverified", false, "decrypt without checking any tag or signature, such as when the gak is unknown")
	a.JSONFlag(cmd)
	return cmd
}

const unverifiedWarning = "nothing was verified (--unverified): the content may be forged or changed"

func (a *app) apduOpen(path string, flags *apduFlags, require *dlms.Protection, unverified bool) error {
	if unverified && require != nil && *require&^dlms.Encrypted != 0 {
		return cli.Usagef("--unverified checks no tag and no signature, so it cannot go with --require %v", *require)
	}
	in, err := a.readAPDUInputs(path, flags, func(data []byte) ([]byte, error) { return data, nil })
	if err != nil {
		return a.reportUnread(err)
	}
	options := dlms.OpenOptions{
		Secrets: in.keyFile.Secrets, Dedicated: in.keyFile.Dedicated, Keys: in.keys, Certificates: in.certs,
		Suite: flags.suite, Dialect: flags.dialect, Unverified: unverified,
	}
	if flags.title != nil {
		options.Sender = *flags.title
	}
	if require != nil {
		options.Require = *require
		options.AllowMalformed = *require == 0
	}
	capture, err := dlms.OpenCapture(in.apdu, options)
	if err != nil {
		err = hint.With(err, "the file must hold APDUs or their frames, as hex, as binary or as the lines of a log")
		return a.reportUnread(input.FileError(path, err))
	}
	if skipped := capture.SkippedLines; len(skipped) > 0 {
		a.Warn(fmt.Sprintf("lines with hex that is no frame or APDU were passed over: %d, from line %d on", len(skipped), skipped[0]))
	}
	if len(capture.APDUs) > 1 {
		return apduVerdict(path, a.openConversation(capture, options, require))
	}
	return apduVerdict(path, a.openSingle(capture.APDUs[0], in.apdu, options, require))
}

// reportUnread gives --json its object even if the input cannot be read.
func (a *app) reportUnread(err error) error {
	if !a.JSON {
		return err
	}
	if err := a.PrintJSON(newAPDUReport(dlms.Opened{}, err)); err != nil {
		return err
	}
	return err
}

// openSingle reports on a file that holds one APDU.
func (a *app) openSingle(captured dlms.CapturedAPDU, file []byte, options dlms.OpenOptions, require *dlms.Protection) error {
	opened := captured.Opened
	err := captured.Err
	switch {
	case errors.Is(err, dlms.ErrVerify) && !options.AllowMalformed && opensMalformed(file, options):
		err = hint.With(err, "if the key is certainly right, --require none shows what came out")
	case err != nil:
		err = withOpenHint(err, options)
	case opened.Plain == nil:
		err = fmt.Errorf("this %s carries no xDLMS APDU", opened.Carriers[len(opened.Carriers)-1])
	case require == nil && isUnprotected(opened):
		err = unprotectedAPDU(opened)
	}
	report := newAPDUReport(opened, err)
	if !a.JSON {
		a.printAPDUReport(report)
	} else if err := a.PrintJSON(report); err != nil {
		return err
	}
	if err != nil {
		return err
	}
	if options.Unverified {
		a.Warn(unverifiedWarning)
	} else if !report.Verified {
		a.Warn("the APDU has no tag and no signature: nothing shows who sent it, or that it is unchanged")
	}
	title := options.Sender
	namesTitle := func(l dlms.OpenedLayer) bool { return l.Recipient == title || l.Sender != nil && *l.Sender == title }
	if title != (systitle.Title{}) && len(opened.Layers) > 0 && !slices.ContainsFunc(opened.Layers, namesTitle) {
		a.Warn(fmt.Sprintf("the APDU comes from %v, and nowhere names %v of --title", opened.Layers[0].Sender, title))
	}
	return nil
}

// withOpenHint names the flag that is most likely to help.
func withOpenHint(err error, options dlms.OpenOptions) error {
	secrets := options.Secrets
	lacksGAK := len(secrets.GAK) == 0 && len(secrets.GUEK) > 0 && len(secrets.GUEK) < dlms.Suite8.KeySize()
	switch {
	case errors.Is(err, dlms.ErrMissing):
		return hint.With(err, "give symmetric keys with --keys, the sender with --title, private keys with --key and certificates with --cert")
	case errors.Is(err, dlms.ErrVerify) && lacksGAK && !options.Unverified:
		return hint.With(err, "without the gak, --unverified decrypts and verifies nothing")
	}
	return err
}

// opensMalformed reports whether only the form of its plaintext kept an APDU shut.
func opensMalformed(file []byte, options dlms.OpenOptions) bool {
	options.Require = 0
	options.AllowMalformed = true
	capture, err := dlms.OpenCapture(file, options)
	return err == nil && capture.APDUs[0].Err == nil
}

// isUnprotected reports whether there is an xDLMS APDU, and no layer protects it.
func isUnprotected(opened dlms.Opened) bool {
	protects := func(l dlms.OpenedLayer) bool { return l.Protection != 0 }
	return opened.Plain != nil && !slices.ContainsFunc(opened.Layers, protects)
}

func unprotectedAPDU(opened dlms.Opened) error {
	err := fmt.Errorf("this %s is not protected", cmp.Or(opened.Name, "message"))
	return cli.No(hint.With(err, "to show it anyway, add --require none"))
}

// An apduReport is the result of "apdu open", as --json prints it.
type apduReport struct {
	Passed bool `json:"passed"`
	// Verified also says that there was a tag or a signature to check.
	Verified   bool              `json:"verified"`
	Error      string            `json:"error,omitempty"`
	Carriers   []string          `json:"carriers,omitempty"`
	Layers     []apduLayerReport `json:"layers"`
	Protection string            `json:"protection,omitempty"`
	PlainName  string            `json:"plain_name,omitempty"`
	Plain      string            `json:"plain,omitempty"`
	Malformed  bool              `json:"malformed,omitempty"`
}

type apduLayerReport struct {
	Name             string          `json:"name"`
	Passed           bool            `json:"passed"`
	Sender           *systitle.Title `json:"sender,omitempty"`
	Recipient        systitle.Title  `json:"recipient,omitzero"`
	TransactionID    string          `json:"transaction_id,omitempty"`
	DateTime         string          `json:"date_time,omitempty"`
	OtherInformation string          `json:"other_information,omitempty"`
	Suite            *dlms.Suite     `json:"suite,omitempty"`
	Protection       string          `json:"protection"`
	SecurityControl  string          `json:"security_control,omitempty"`
	Counter          *uint32         `json:"counter,omitempty"`
	KeySource        string          `json:"key_source,omitempty"`
	KeyData          string          `json:"key_data,omitempty"`
	Dialect          dlms.Dialect    `json:"dialect,omitempty"`
	Tag              string          `json:"tag,omitempty"`
	Signature        string          `json:"signature,omitempty"`
	Checks           []string        `json:"checks"`
	Unverified       bool            `json:"unverified,omitempty"`
}

func newAPDUReport(opened dlms.Opened, err error) apduReport {
	r := apduReport{Passed: err == nil, Carriers: opened.Carriers, Layers: []apduLayerReport{}}
	for _, l := range opened.Layers {
		r.Layers = append(r.Layers, newAPDULayerReport(l))
	}
	if err != nil {
		r.Error = err.Error()
		return r
	}
	r.Malformed = opened.Malformed
	r.Verified = opened.Protection&(dlms.Authenticated|dlms.Signed) != 0
	r.Protection = opened.Protection.String()
	r.PlainName = opened.Name
	r.Plain = fmt.Sprintf("%X", opened.Plain)
	return r
}

func newAPDULayerReport(l dlms.OpenedLayer) apduLayerReport {
	hex := func(b ...byte) string { return fmt.Sprintf("%X", b) }
	r := apduLayerReport{
		Name: l.Name, Passed: l.Passed, Sender: l.Sender, Recipient: l.Recipient,
		TransactionID: hex(l.TransactionID...), DateTime: hex(l.DateTime...), OtherInformation: hex(l.OtherInformation...),
		Suite: &l.Suite, Protection: l.Protection.String(), KeyData: hex(l.KeyData...), Dialect: l.Dialect,
		Checks: append([]string{}, l.Checks()...), Unverified: l.Unverified,
	}
	if l.Kind != dlms.GeneralSigning {
		r.SecurityControl = hex(l.SecurityControl)
		r.Counter = &l.Counter
		r.Tag = hex(l.Proof...)
		if l.Protection != 0 {
			r.KeySource = l.Key.String()
		}
		return r
	}
	r.Signature = hex(l.Proof...)
	if !l.Passed || l.Unverified {
		// Only a certificate that verifies the signature shows these two.
		r.Suite = nil
		r.Dialect = ""
	}
	return r
}

func (a *app) printAPDUReport(r apduReport) {
	if len(r.Carriers) > 0 {
		a.Printf("Carried in: %s", strings.Join(r.Carriers, ", "))
	}
	for i, l := range r.Layers {
		a.Printf("Layer %d: %s", i+1, l.Name)
		t := a.Table()
		for _, field := range l.fields() {
			t.Field("  "+field[0], field[1])
		}
		t.Flush()
	}
	switch {
	case r.Plain == "":
		return
	case r.Malformed:
		a.Printf("Content, which is no well-formed APDU:")
	default:
		a.Printf("Plain APDU: %s", cmp.Or(r.PlainName, "not xDLMS"))
	}
	a.Printf("  %s", r.Plain)
}

// verdict says what was verified in the layer.
func (l apduLayerReport) verdict() string {
	switch {
	case !l.Passed:
		return "NO"
	case l.Unverified:
		return "NOTHING (--unverified)"
	}
	return cmp.Or(strings.Join(l.Checks, ", "), "nothing to verify")
}

func (l apduLayerReport) fields() [][2]string {
	var sender, recipient, suite, counter string
	if l.Sender != nil {
		sender = l.Sender.String()
	}
	if l.Recipient != (systitle.Title{}) {
		recipient = l.Recipient.String()
	}
	if l.Suite != nil {
		suite = l.Suite.String()
	}
	if l.Counter != nil {
		counter = fmt.Sprintf("%d (0x%08[1]X)", *l.Counter)
	}
	return [][2]string{
		{"Sender", sender}, {"Recipient", recipient}, {"Transaction", l.TransactionID},
		{"Date and time", l.DateTime}, {"Other information", l.OtherInformation},
		{"Suite", suite}, {"Protection", l.Protection}, {"Security control", l.SecurityControl}, {"Counter", counter},
		{"Key", l.KeySource}, {"Key data", l.KeyData}, {"Dialect", string(l.Dialect)},
		{"Tag", l.Tag}, {"Signature", l.Signature}, {"Verified", l.verdict()},
	}
}
