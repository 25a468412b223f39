package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/apdureport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

func (a *app) apduOpenCommand() *cobra.Command {
	var flags apduFlags
	var require *dlms.Protection
	var unverified bool
	var replayState string
	cmd := &cobra.Command{
		Use:   "open FILE",
		Short: "Check and remove the protection of captured APDUs",
		Long: `Open removes each layer of protection from an APDU, and shows its fields, what
was verified and the plain APDU. FILE holds hex, binary or a log with times and
TX/RX labels, such as the output of --trace. The APDUs may be in wrapper, HDLC or
M-Bus frames, in general blocks, or in an AARQ, an AARE or a release.

Several APDUs are read as a conversation: the system titles and the dedicated key
come from the association, and both HLS answers are checked.

Keys and certificates are chosen by system title and key usage. For a GBCS
command, the --key is the access control broker's; the encrypted items of a GBCS
response or alert need the key of the party that they are for. No PKI is needed,
and no certificate is validated: use "dlmsca verify" for that.

Exit status: 0 every tag and signature verified; 1 one did not, the suite or the
protection is not as required, or --replay-state shows a replay; 2 a key is
missing or the APDU is unreadable.
An APDU that is only encrypted has nothing to verify, and opens with a warning.
Anyone can strip a tag, so scripts should say --require authenticated.`,
		Example: `  dlmsca apdu open reply.hex --keys meter.yaml --title 4D4D4D0000BC614E
  dlmsca apdu open session.log --keys meter.yaml
  dlmsca apdu open push.hex --keys guek-only.yaml --unverified
  dlmsca apdu open reply.bin --key client-agree.key --cert meter-sign.pem --keys meter.yaml
  dlmsca apdu open command.hex --key broker.key --cert device-agree.pem --cert supplier-sign.pem
  dlmsca apdu open - --keys meter.yaml --suite 1 --require authenticated,encrypted --json`,
		RunE: func(_ *cobra.Command, args []string) error {
			return a.apduOpen(args[0], &flags, require, unverified, replayState)
		},
	}
	flags.add(a, cmd, "the sender's system title, which a service-specific APDU does not carry", ": refuse any other (default any)")
	cli.Flag(cmd, &require, "require", "LIST", "the minimum protection: authenticated, encrypted, signed, or none (default any one of them)", optionalValue(dlms.ParseProtection))
	cmd.Flags().BoolVar(&unverified, "unverified", false, "decrypt without checking any tag or signature, such as when the gak is unknown")
	replayStateFlag(cmd, &replayState)
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) apduOpen(path string, flags *apduFlags, require *dlms.Protection, unverified bool, replayState string) error {
	if unverified && require != nil && *require&^dlms.Encrypted != 0 {
		return cli.Usagef("--unverified checks no tag and no signature, so it cannot be used with --require %v", *require)
	}
	in, err := a.readAPDUInputs(path, flags, withoutBase64)
	if err != nil {
		return apdureport.PrintReadError(a.Session, err)
	}
	options := dlms.OpenOptions{
		Secrets: in.keyFile.Secrets, Dedicated: in.keyFile.Dedicated, Keys: in.keys, Certificates: in.certs,
		Suite: flags.suite, Dialect: flags.dialect, Unverified: unverified, ReplayState: replayState,
	}
	if flags.title != nil {
		options.Sender = *flags.title
	}
	if require != nil {
		options.Require = *require
		options.AllowMalformed = *require == 0
	}
	capture, err := dlms.OpenCapture(in.apdu, options)
	if err != nil && hint.Of(err) != "" {
		return apdureport.PrintReadError(a.Session, err) // it names the replay state
	}
	if err != nil {
		err = hint.With(err, "the file must hold APDUs or their frames, as hex, as binary or as the lines of a log")
		return apdureport.PrintReadError(a.Session, input.FileError(path, err))
	}
	if skipped := capture.SkippedLines; len(skipped) > 0 {
		a.Warn(fmt.Sprintf("lines with hex that is not a frame or an APDU were skipped: %d, from line %d on", len(skipped), skipped[0]))
	}
	if len(capture.APDUs) > 1 {
		return apduVerdict(path, apdureport.PrintConversation(a.Session, capture, options, require))
	}
	return apduVerdict(path, apdureport.PrintSingle(a.Session, capture.APDUs[0], in.apdu, options, require))
}
