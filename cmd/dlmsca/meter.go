package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
)

func (a *app) meterCommands() []*cobra.Command {
	group := cli.Group("meter", "Personalise, check, take over and simulate meters over DLMS",
		a.meterProbeCommand(), a.meterGetCommand(), a.meterSetCommand(), a.meterActionCommand(),
		a.meterSendCommand(), a.meterListenCommand(),
		a.meterPersonaliseCommand(), a.meterCheckCommand(), a.meterCertsCommand(), a.meterRequestCommand(),
		a.meterImportCommand(), a.meterExportCommand(), a.meterRemoveCommand(), a.meterRekeyCommand(),
		a.meterPolicyCommand(), a.meterTakeoverCommand(),
		a.meterSimulateCommand(), a.meterNewKeysCommand(), a.meterModelCommand())
	group.Example = `  dlmsca meter newkeys --suite 1 --out meter.yaml
  dlmsca meter simulate --listen tcp://127.0.0.1:4059 --title 4D4D4D0000BC614E --keys meter.yaml &
  dlmsca meter personalise --meter tcp://127.0.0.1:4059 --keys meter.yaml --client-title 4D4D4D0000000001`
	return []*cobra.Command{group}
}

// meterExample holds the flags that each example needs.
const meterExample = "--meter tcp://127.0.0.1:4059 --keys meter.yaml --client-title 4D4D4D0000000001"

// withMeter opens an association as the flags say, and calls f. A refusal by the meter
// gives exit status 1.
func (c *meterConnection) withMeter(ctx context.Context, f func(*dlms.Client) error) error {
	config, err := c.config(nil)
	if err != nil {
		return err
	}
	return c.withConfig(ctx, config, f)
}

// withConfig is withMeter for a command that has adjusted the configuration.
func (c *meterConnection) withConfig(ctx context.Context, config dlms.Config, f func(*dlms.Client) error) error {
	client, err := dlms.Dial(ctx, config)
	if err != nil {
		return c.explain(err)
	}
	defer client.Close()
	err = f(client)
	if errors.Is(err, dlms.ErrRefused) || errors.Is(err, dlms.ErrNotStored) {
		err = cli.Refusal(err)
	}
	return c.explain(err)
}
