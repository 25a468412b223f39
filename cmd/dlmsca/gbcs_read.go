package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/gbcsreport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/gbcs"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

type gbcsReadFlags struct {
	apduFlags
	unverified  bool
	replayState string
	out         string
}

func (a *app) gbcsReadCommand() *cobra.Command {
	var f gbcsReadFlags
	cmd := &cobra.Command{
		Use:   "read FILE --cert CERT",
		Short: "Verify and show a response, an alert or a command (CS02a to CS02g)",
		Long: `Verify the message in FILE (hex, base64 or binary), and show what it says. --out
saves the CSR or the certificate in it as PEM.

A signature needs the originator's signing certificate as --cert. A MAC needs the
device's key-agreement certificate, and as --key the key-agreement key of the
recipient, or the broker's for a command. No certificate is validated: use
"dlmsca verify" for that.

Exit status: 0 the message verified, and reports no failure; 1 it did not verify,
is a replay, or reports that the device failed; 2 a key is missing, or the
message is unreadable or has another message code.`,
		Example: `  dlmsca gbcs read response.hex --cert device.pem --out new.csr
  dlmsca gbcs read response.hex --cert device.pem --out - | dlmsca issue - --template smki-device-datasign --replace
  dlmsca gbcs read alert.b64 --cert device.pem --replay-state replay.state --json`,
		RunE: func(_ *cobra.Command, args []string) error { return a.gbcsRead(args[0], &f) },
	}
	f.addCredentials(cmd)
	cmd.Flags().StringVar(&f.out, "out", "", "save the message's CSR or certificate to `FILE`; - prints it in place of the report")
	cmd.Flags().BoolVar(&f.unverified, "unverified", false, "show the message without checking its signature or MAC")
	replayStateFlag(cmd, &f.replayState)
	a.JSONFlag(cmd)
	return cmd
}

// replayStateFlag adds --replay-state to a command that has --unverified.
func replayStateFlag(cmd *cobra.Command, path *string) {
	cli.Flag(cmd, path, "replay-state", "FILE", "remember the counters in this file, and refuse a replay", func(value string) (string, error) {
		if value == "" {
			return "", errors.New("it is empty") // an unset shell variable must not turn the check off
		}
		return value, nil
	})
	cmd.MarkFlagsMutuallyExclusive("replay-state", "unverified")
}

func (a *app) gbcsRead(path string, f *gbcsReadFlags) error {
	if f.out == "-" && a.JSON {
		return cli.Usagef("--json already has the CSR or the certificate, so it cannot be used with --out -")
	}
	message, err := a.readGBCSMessage(path, f)
	report := gbcsreport.New(message, err)
	switch {
	case a.JSON:
		if err := a.PrintJSON(report); err != nil {
			return err
		}
	case message != nil && f.out != "-":
		report.Print(a.Session)
	}
	if message != nil && f.unverified {
		a.Warn("nothing was verified (--unverified): the content may be forged or changed")
	}
	return err
}

// readGBCSMessage reads a message, and saves its CSR or certificate. It also returns the
// message if the device reports a failure, or if saving fails.
func (a *app) readGBCSMessage(path string, f *gbcsReadFlags) (*gbcs.Message, error) {
	result, err := a.openResult(f.out)
	if err != nil {
		return nil, err
	}
	defer result.abort()
	in, err := a.readAPDUInputs(path, &f.apduFlags, decodeGBCSFile)
	if err != nil {
		return nil, err
	}
	options := dlms.OpenOptions{Keys: in.keys, Certificates: in.certs, Unverified: f.unverified, ReplayState: f.replayState}
	message, err := gbcs.Read(in.apdu, options)
	if errors.Is(err, dlms.ErrMissing) {
		err = hint.With(err, "give certificates with --cert and private keys with --key; --unverified shows the message without a check")
	}
	if err != nil {
		return nil, apduVerdict(path, err)
	}
	if r := message.Response; r != nil && r.Status != gbcs.OK {
		return &message, cli.Refusal(input.FileError(path, fmt.Errorf("the device reports a failure: %s", r.Status)))
	}
	if f.out == "" {
		return &message, nil
	}
	pem := gbcsreport.PEM(&message)
	if pem == nil {
		return &message, input.FileError(path, errors.New("this message holds no CSR and no device certificate for --out"))
	}
	return &message, result.write(pem)
}

func decodeGBCSFile(data []byte) ([]byte, error) {
	data, err := withoutBase64(data)
	if err != nil {
		return nil, err
	}
	apdu, err := input.Bytes(data)
	return apdu, hint.With(err, "the file must hold one GBCS message, as hex, base64 or binary")
}
