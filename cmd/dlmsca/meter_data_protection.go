package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// An objectClient reaches a meter's objects, directly or through a Data protection object.
type objectClient interface {
	Get(ctx context.Context, attribute dlms.Member) ([]byte, error)
	Set(ctx context.Context, attribute dlms.Member, value []byte) error
	Action(ctx context.Context, method dlms.Member, parameter []byte) ([]byte, error)
}

// dataProtectionFlags send meter get, set and action through a Data protection object.
type dataProtectionFlags struct {
	protection *dlms.Protection
	source     *dlms.KeySource
	object     *dlms.ObjectName
}

func (f *dataProtectionFlags) add(cmd *cobra.Command) {
	sources := map[string]dlms.KeySource{}
	for _, s := range []dlms.KeySource{dlms.UnicastKey, dlms.WrappedKey, dlms.OnePassKey, dlms.StaticKey} {
		sources[s.String()] = s
	}
	cli.Flag(cmd, &f.protection, "data-protection", "LIST", "protect the value itself, through a Data protection object (class 30): any of authenticated, encrypted, signed",
		optionalValue(dlms.ParseProtection))
	namedValueFlag(cmd, &f.source, "data-key-source", "SOURCE", "the key for --data-protection: guek, wrapped, one-pass or static (default guek)", sources)
	cli.Flag(cmd, &f.object, "data-protection-object", "OBIS", "the Data protection object (default 0.0.43.2.0.255)", optionalValue(dlms.ParseObjectName))
}

// settings returns what the flags ask for, or nil for no data protection.
func (f *dataProtectionFlags) settings(config dlms.Config) (*dlms.DataProtection, error) {
	if f.protection == nil || *f.protection == 0 {
		if f.source != nil || f.object != nil {
			return nil, cli.Usagef("--data-key-source and --data-protection-object need --data-protection")
		}
		return nil, nil
	}
	p := &dlms.DataProtection{Protection: *f.protection}
	if f.source != nil {
		p.Key = *f.source
	}
	if f.object != nil {
		p.Object = *f.object
	}
	if err := p.Check(config.Model.Suite); err != nil {
		return nil, cli.Usagef("--data-protection: %w", err)
	}
	return p, nil
}

// withObjects associates with the meter, and calls use with the client that the flags select.
func (o *objectRun) withObjects(ctx context.Context, config dlms.Config, use func(objectClient) error) error {
	protection, err := o.data.settings(config)
	if err != nil {
		return err
	}
	if protection != nil && o.clientTitle == nil {
		return cli.Usagef("--data-protection needs --client-title")
	}
	return o.withConfig(ctx, config, func(client *dlms.Client) error {
		if protection == nil {
			return use(client)
		}
		protected, err := client.WithDataProtection(*protection)
		if err != nil {
			return hint.With(err, "give the meter's system title with --title, and another with --client-title")
		}
		return use(protected)
	})
}
