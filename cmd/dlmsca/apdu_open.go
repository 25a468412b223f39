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
	"github.com/dlmsca/dlmsca/systitle"
)

func (a *app) apduOpenCommand() *cobra.Command {
	var flags apduFlags
	var require *dlms.Protection
	cmd := &cobra.Command{
		Use:   "open FILE",
		Short: "Check and remove the protection of a captured APDU",
		Long: `Open peels each layer off an APDU, and shows its fields, what was verified and
the plain APDU. FILE holds hex or binary: the APDU alone, in its wrapper or HDLC
frames, in general blocks, or in an AARQ, an AARE or a release.

Keys and certificates are picked by title and key usage. For a GBCS command, the
--key is the access control broker's. No PKI is needed, and no certificate is
validated: that is the job of "dlmsca verify".

Exit status: 0 every tag and signature verified; 1 one did not, or the suite or
the protection is not as demanded; 2 a key is missing or the APDU is unreadable.
An APDU that is only encrypted has nothing to verify, and opens with a warning.
Anyone can strip a tag, so scripts should say --require authenticated.`,
		Example: `  dlmsca apdu open reply.hex --keys meter.yaml --title 4D4D4D0000BC614E
  dlmsca apdu open reply.bin --key client-agree.key --cert meter-sign.pem --keys meter.yaml
  dlmsca apdu open command.hex --key broker.key --cert device-agree.pem --cert supplier-sign.pem
  dlmsca apdu open - --keys meter.yaml --suite 1 --require authenticated,encrypted --json`,
		RunE: func(_ *cobra.Command, args []string) error { return a.apduOpen(args[0], &flags, require) },
	}
	flags.add(cmd, "the sender's system title, which a service-specific APDU does not carry", ": refuse any other (default any)")
	cli.Flag(cmd, &require, "require", "LIST", "the least protection: authenticated, encrypted, signed, or none (default any one of them)", optionalValue(dlms.ParseProtection))
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) apduOpen(path string, flags *apduFlags, require *dlms.Protection) error {
	in, err := a.readAPDUInputs(path, flags)
	if err != nil {
		if a.JSON {
			err = cmp.Or(a.PrintJSON(newAPDUReport(dlms.Opened{}, err)), err)
		}
		return err
	}
	options := dlms.OpenOptions{
		Secrets: in.keyFile.Secrets, Dedicated: in.keyFile.Dedicated, Keys: in.keys, Certificates: in.certs,
		Suite: flags.suite, Dialect: flags.dialect,
	}
	if flags.title != nil {
		options.Sender = *flags.title
	}
	if require != nil {
		options.Require, options.AllowMalformed = *require, *require == 0
	}
	opened, err := dlms.Open(in.apdu, options)
	switch {
	case errors.Is(err, dlms.ErrMissing):
		err = hint.With(err, "give symmetric keys with --keys, the sender with --title, private keys with --key and certificates with --cert")
	case errors.Is(err, dlms.ErrVerify) && !options.AllowMalformed && opensMalformed(in.apdu, options):
		err = hint.With(err, "if the key is certainly right, --require none shows what came out")
	case err == nil && opened.Protection == 0 && require == nil:
		err = unprotectedAPDU(opened)
		opened = dlms.Opened{Layers: opened.Layers, Carriers: opened.Carriers}
	}
	report := newAPDUReport(opened, err)
	if a.JSON {
		err = cmp.Or(a.PrintJSON(report), err)
	} else {
		a.printAPDUReport(report)
	}
	if err == nil && !report.Verified {
		a.Warn("the APDU has no tag and no signature: nothing shows who sent it, or that it is unchanged")
	}
	if flags.title != nil && err == nil && len(opened.Layers) > 0 && !slices.ContainsFunc(opened.Layers, func(l dlms.OpenedLayer) bool {
		return l.Recipient == *flags.title || l.Sender != nil && *l.Sender == *flags.title
	}) {
		a.Warn(fmt.Sprintf("the APDU comes from %v, and nowhere names %v of --title", opened.Layers[0].Sender, *flags.title))
	}
	return apduVerdict(path, err)
}

// opensMalformed reports whether only the form of its plaintext kept an APDU shut.
func opensMalformed(apdu []byte, options dlms.OpenOptions) bool {
	options.Require, options.AllowMalformed = 0, true
	_, err := dlms.Open(apdu, options)
	return err == nil
}

func unprotectedAPDU(opened dlms.Opened) error {
	if opened.Name == "" && len(opened.Layers) == 0 {
		return hint.With(fmt.Errorf("no xDLMS APDU begins with %02X", opened.Plain[0]), "the file must hold one APDU or its frames, as hex or binary, and nothing else")
	}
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
	r.Verified = opened.Protection&(dlms.Authenticated|dlms.Signed) != 0
	r.Protection, r.PlainName, r.Plain = opened.Protection.String(), opened.Name, fmt.Sprintf("%X", opened.Plain)
	return r
}

func newAPDULayerReport(l dlms.OpenedLayer) apduLayerReport {
	hex := func(b ...byte) string { return fmt.Sprintf("%X", b) }
	r := apduLayerReport{
		Name: l.Name, Passed: l.Passed, Sender: l.Sender, Recipient: l.Recipient,
		TransactionID: hex(l.TransactionID...), DateTime: hex(l.DateTime...), OtherInformation: hex(l.OtherInformation...),
		Suite: &l.Suite, Protection: l.Protection.String(), KeyData: hex(l.KeyData...), Dialect: l.Dialect,
		Checks: append([]string{}, l.Checks()...),
	}
	if l.Kind != dlms.GeneralSigning {
		r.SecurityControl, r.Counter, r.Tag = hex(l.SecurityControl), &l.Counter, hex(l.Proof...)
		if l.Protection != 0 {
			r.KeySource = l.Key.String()
		}
	} else if r.Signature = hex(l.Proof...); !l.Passed {
		r.Suite, r.Dialect = nil, "" // only a certificate that verifies shows them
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
	if r.Plain != "" {
		a.Printf("Plain APDU: %s", cmp.Or(r.PlainName, "not xDLMS"))
		a.Printf("  %s", r.Plain)
	}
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
	verified := cmp.Or(strings.Join(l.Checks, ", "), "nothing to verify")
	if !l.Passed {
		verified = "NO"
	}
	return [][2]string{
		{"Sender", sender}, {"Recipient", recipient}, {"Transaction", l.TransactionID},
		{"Date and time", l.DateTime}, {"Other information", l.OtherInformation},
		{"Suite", suite}, {"Protection", l.Protection}, {"Security control", l.SecurityControl}, {"Counter", counter},
		{"Key", l.KeySource}, {"Key data", l.KeyData}, {"Dialect", string(l.Dialect)},
		{"Tag", l.Tag}, {"Signature", l.Signature}, {"Verified", verified},
	}
}
