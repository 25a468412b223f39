package main

import (
	"context"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
)

// A broadcastFunc is dlms.BroadcastSet or dlms.BroadcastAction.
type broadcastFunc func(context.Context, dlms.Config, dlms.Member, []byte) error

// broadcastRequest sends a SET or an ACTION to all stations, and says that it is unconfirmed.
func (o *objectRun) broadcastRequest(ctx context.Context, config dlms.Config, send broadcastFunc, member dlms.Member, value []byte) error {
	if o.data != (dataProtectionFlags{}) {
		return cli.Usagef("--broadcast and --data-protection exclude each other: protected data is for one meter")
	}
	if o.vaultFlags.given() {
		config.MeterTitle = nil // it has only selected the keys
	}
	if err := send(ctx, config, member, value); err != nil {
		return o.explain(meterStep(err, "broadcast %v", member))
	}
	if o.JSON {
		return o.report("broadcast", member, nil, nil)
	}
	o.Printf("%v  sent; no meter confirms a broadcast", member)
	return nil
}
