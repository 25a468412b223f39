package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/apdureport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/systitle"
)

// A sendRun is one run of the command.
type sendRun struct {
	*meterConnection
	thirdParty *systitle.Title
	out        string
}

func (a *app) meterSendCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send FILE [--third-party TITLE] --meter ADDRESS --keys FILE --client-title TITLE",
		Short: "Relay a third party's APDU, or send any request as it is",
		Long: `Associate, send the APDU in FILE (hex or binary) under the association's
protection, and print the reply as hex. "dlmsca apdu open" reads the reply.

With --third-party, this client is that party's broker. The APDU must be from that
system title to the meter, as "dlmsca apdu protect --recipient" makes it. The
reply keeps the meter's protection for the third party.

Without it, the APDU is a plain GET, SET, ACTION or ACCESS request, and so is the
reply. The exit status does not depend on the result inside the reply.`,
		Example: `  dlmsca meter send request.hex --third-party 4D4D4D0000000002 --out reply.hex ` + meterExample + `
  echo C001C1000100002A0000FF0200 | dlmsca meter send - ` + meterExample,
		Args: cli.Args(1, 1),
	}
	s := &sendRun{meterConnection: a.newMeterConnection(cmd, false)}
	titleFlag(cmd, &s.thirdParty, "third-party", "the system title of the third party that may use this association")
	cmd.Flags().StringVar(&s.out, "out", "", "write the reply to `FILE`, not to standard output")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return s.run(cmd.Context(), args[0]) }
	return cmd
}

func (s *sendRun) run(ctx context.Context, path string) error {
	request, err := decodeFile(s.app, path, apduFileLimit, input.Bytes)
	if err != nil {
		return err
	}
	out, err := s.openResult(s.out)
	if err != nil {
		return err
	}
	defer out.abort()
	return s.withMeter(ctx, func(client *dlms.Client) error {
		reply, err := s.exchange(ctx, client, request)
		if apdureport.IsFailedCheck(err) {
			err = cli.Refusal(err)
		}
		if err != nil {
			return meterStep(err, "send %s", path)
		}
		return out.write(fmt.Appendf(nil, "%X\n", reply))
	})
}

func (s *sendRun) exchange(ctx context.Context, client *dlms.Client, request []byte) ([]byte, error) {
	if s.thirdParty == nil {
		return client.Send(ctx, request)
	}
	return client.Relay(ctx, *s.thirdParty, request)
}
