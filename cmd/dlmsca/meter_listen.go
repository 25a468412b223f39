package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// A listenRun is one run of the command.
type listenRun struct {
	*app
	address, keyFile string
	certPaths        []string
	count            uint
	vaultFlags       *vaultFlags
	vault            *vault.Vault // nil without --vault
	options          dlms.OpenOptions
}

// A pushReport is a push that passed, for --json.
type pushReport struct {
	Title      systitle.Title `json:"title"`
	Protection string         `json:"protection"`
	Data       dlms.Value     `json:"data"`
	AXDR       string         `json:"axdr"`
}

func (a *app) meterListenCommand() *cobra.Command {
	l := &listenRun{app: a, options: dlms.OpenOptions{Require: dlms.Authenticated}}
	cmd := &cobra.Command{
		Use:   "listen --listen ADDRESS --keys FILE",
		Short: "Receive and verify meters' pushes, until Ctrl-C",
		Long: `Receive data-notifications, verify them, and print each with its sender. One that
fails or is a replay is reported on standard error, and does not stop the others.

With --count, stop after that many APDUs. The exit status is then 1 if any failed.`,
		Example: `  dlmsca meter listen --listen tcp://127.0.0.1:4060 --keys meter.yaml
  dlmsca meter listen --listen udp://127.0.0.1:4060 --vault keys.vault --json`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return l.run(cmd.Context()) },
	}
	flags := cmd.Flags()
	cli.Flag(cmd, &l.address, "listen", "ADDRESS", "tcp://HOST:PORT or udp://HOST:PORT", func(text string) (string, error) { return text, dlms.CheckAddress(text) })
	flags.StringVar(&l.keyFile, "keys", "", "the YAML `FILE` with the meters' symmetric keys; with --vault, for a meter that the vault does not know")
	l.vaultFlags = a.addVaultFlags(cmd)
	flags.StringArrayVar(&l.certPaths, "cert", nil, "a `FILE` of meters' signing certificates, trusted without validation")
	cli.Flag(cmd, &l.options.Require, "require", "LIST", "the minimum protection: any of authenticated, encrypted, signed (default authenticated)", dlms.ParseProtection)
	dialectFlag(cmd, &l.options.Dialect)
	flags.StringVar(&l.options.ReplayState, "replay-state", "", "the `FILE` that records the meters' counters (default: pushes, in the folder of invocation counters)")
	flags.UintVar(&l.count, "count", 0, "stop after `N` APDUs")
	a.JSONFlag(cmd)
	cli.Require(cmd, "listen")
	return cmd
}

func (l *listenRun) run(ctx context.Context) (err error) {
	if err := l.readFiles(); err != nil {
		return err
	}
	if l.vaultFlags.given() {
		l.vault, err = l.vaultFlags.open(ctx)
		if err != nil {
			return err
		}
		defer l.vault.Close()
	}
	listener, err := dlms.ListenForPushes(l.address)
	if err != nil {
		return err
	}
	defer listener.Close()
	l.Notef("listening at %s", listener.Address())
	return l.receive(ctx, listener)
}

func (l *listenRun) readFiles() (err error) {
	if l.keyFile == "" && !l.vaultFlags.given() && len(l.certPaths) == 0 {
		return cli.Usagef("give the meters' keys with --keys or --vault, or their certificates with --cert")
	}
	if l.keyFile != "" {
		file, err := l.readKeyFile(l.keyFile)
		if err != nil {
			return err
		}
		l.options.Secrets = file.Secrets
	}
	l.options.Certificates, err = l.readCertificates(l.certPaths...)
	if err != nil || l.options.ReplayState != "" {
		return err
	}
	folder := l.countersFolder("")
	l.options.ReplayState = filepath.Join(folder, "pushes")
	return os.MkdirAll(folder, 0o700)
}

func (l *listenRun) receive(ctx context.Context, listener *dlms.PushListener) error {
	var outcome error
	for n := uint(1); l.count == 0 || n <= l.count; n++ {
		message, err := listener.Next(ctx)
		if err != nil && l.count == 0 {
			return nil // Ctrl-C is the normal end
		}
		if err != nil {
			return fmt.Errorf("interrupted after %d of %d APDUs", n-1, l.count)
		}
		report, err := l.open(ctx, message)
		if err != nil {
			l.Report(fmt.Errorf("APDU %d: %w", n, err))
			outcome = cli.ErrRefusalReported
			continue
		}
		if err := l.print(report); err != nil {
			return err
		}
	}
	return outcome
}

func (l *listenRun) open(ctx context.Context, message []byte) (pushReport, error) {
	// Without keys this fails, but it reads the sender.
	header, _ := dlms.Open(message, dlms.OpenOptions{})
	if len(header.Layers) == 0 || header.Layers[0].Sender == nil {
		return pushReport{}, errors.New("it names no sender: a push must have general ciphering or a signature")
	}
	sender := *header.Layers[0].Sender
	report, err := l.openFrom(ctx, sender, message)
	if errors.Is(err, dlms.ErrMissing) {
		err = hint.With(err, "give symmetric keys with --keys or --vault, and certificates with --cert")
	}
	return report, meterStep(err, "from %v", sender)
}

func (l *listenRun) openFrom(ctx context.Context, sender systitle.Title, message []byte) (pushReport, error) {
	options := l.options
	if l.vault != nil {
		record, err := l.vault.Meter(ctx, sender)
		if err == nil {
			options.Secrets = record.Secrets()
		} else if l.keyFile == "" || !errors.Is(err, vault.ErrUnknownMeter) {
			return pushReport{}, err
		}
	}
	opened, err := dlms.Open(message, options)
	if err != nil {
		return pushReport{}, err
	}
	for _, layer := range opened.Layers {
		if layer.Key == dlms.BroadcastKey {
			return pushReport{}, errors.New("it is ciphered under the broadcast key, which does not show who sent it")
		}
		if layer.Sender == nil || *layer.Sender != sender {
			return pushReport{}, errors.New("it has a layer from another party")
		}
	}
	value, err := dlms.PushedValue(opened.Plain)
	if err != nil {
		return pushReport{}, err
	}
	return pushReport{Title: sender, Protection: opened.Protection.String(), Data: value, AXDR: fmt.Sprintf("%X", value.Encode())}, nil
}

func (l *listenRun) print(r pushReport) error {
	if l.JSON {
		return l.PrintJSON(r)
	}
	l.Printf("%v  %s  %v", r.Title, r.Protection, r.Data)
	return nil
}
