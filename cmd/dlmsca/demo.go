package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
)

func (a *app) demoCommands() []*cobra.Command {
	var suite keys.Suite
	var handover bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Demonstrate a meter's life cycle, in a new folder",
		Long: `Create a PKI, start a simulated meter, personalise it, check it, revoke its
certificates, and see validation fail. Each step is shown as the command that you
would type. The files go to a new folder, dlmsca-demo, which is kept afterwards.
It is created in the current folder, or in that of --dir if that flag is given.

With --handover, follow five meters from the production line to an operator's PKI
instead: new keys in a vault, a shipment file, and a takeover.`,
		Example: `  dlmsca demo
  dlmsca demo --suite gost
  dlmsca demo --handover`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			parent := "."
			if cmd.Flags().Changed("dir") {
				parent = a.Dir
			}
			folder, err := enterNewFolder(parent)
			if err != nil {
				return hint.With(err, "name a folder that you can write to with --dir")
			}
			ctx, stopMeter := context.WithCancel(cmd.Context())
			d := &demo{ctx: ctx, out: a.Stdout}
			a.Printf("$ cd %s", folder)
			pki := "pki"
			if handover {
				pki = "utility"
				d.runHandover(cmp.Or(suite, keys.P256))
			} else {
				d.runSteps(cmp.Or(suite, keys.P256))
			}
			stopMeter()
			if d.meterStopped != nil {
				<-d.meterStopped
			}
			if d.err == nil {
				d.comment("Done. To look around: dlmsca list --dir " + filepath.Join(folder, pki))
			}
			return d.err
		},
	}
	suiteFlag(cmd, &suite, " (default 1)")
	cmd.Flags().BoolVar(&handover, "handover", false, "show a lot's way from the factory to the operator")
	return []*cobra.Command{cmd}
}

// enterNewFolder creates the demo's folder and makes it the working directory. It
// also unsets the DLMSCA_ variables, which may point to a real PKI.
func enterNewFolder(parent string) (string, error) {
	if err := os.MkdirAll(parent, 0o755); err != nil {
		return "", err
	}
	folder := filepath.Join(parent, "dlmsca-demo")
	err := os.Mkdir(folder, 0o755)
	for n := 2; errors.Is(err, fs.ErrExist); n++ {
		folder = filepath.Join(parent, fmt.Sprint("dlmsca-demo-", n))
		err = os.Mkdir(folder, 0o755)
	}
	if err != nil {
		return "", err
	}
	for _, setting := range os.Environ() {
		name, _, _ := strings.Cut(setting, "=")
		if !strings.HasPrefix(name, "DLMSCA_") {
			continue
		}
		if err := os.Unsetenv(name); err != nil {
			return "", err
		}
	}
	return folder, os.Chdir(folder)
}

// A demo runs real commands, and does nothing more after one that goes wrong.
type demo struct {
	ctx          context.Context
	out          io.Writer
	err          error
	meterStopped chan struct{}
}

func (d *demo) runSteps(suite keys.Suite) {
	const meter, client = "4D4D4D0000BC614E", "4D4D4D0000000001"
	const verify = "verify meter/" + meter + "-datasign.pem --anchor pki/certs/root.pem --untrusted pki/certs/sub.pem --crl pki/crls"

	d.comment("Create a PKI. Real keys get a passphrase.")
	d.run(0, "init --name Demo --suite %d --policy 1.3.6.1.4.1.32473.1 --no-passphrase", suite)

	d.comment("The head-end system gets a signing certificate.")
	d.run(0, "keygen --suite %d --out client.key --no-passphrase", suite)
	d.run(0, "csr --key client.key --title %s --out client.csr", client)
	d.run(0, "issue client.csr --template client-datasign --out client.pem")

	d.comment("A blank meter leaves the production line, with its symmetric keys and the root's certificate.")
	d.run(0, "meter newkeys --suite %d --out meter.yaml", suite)
	address := d.startMeter("meter simulate --listen tcp://127.0.0.1:0 --title %s --suite %d --anchor pki/certs/root.pem --keys meter.yaml", meter, suite)
	connection := fmt.Sprintf("--meter %s --keys meter.yaml --client-title %s --counters counters", address, client)

	d.comment("Over DLMS, it generates its key pairs and gets their certificates.")
	d.run(0, "meter personalise %s --client-cert client.pem --out meter", connection)

	d.comment("Prove that they work, and that they follow the Green Book.")
	d.run(0, "meter check %s --key client.key --cert client.pem", connection)
	d.run(0, "lint meter")

	d.comment("The meter is stolen. Revoke its certificates, and validation fails.")
	d.run(0, "revoke --title %s --reason keyCompromise", meter)
	d.run(0, "crl --ca root --out root.crl")
	d.run(0, "crl --ca sub --out sub.crl")
	d.run(1, verify)
}

func (d *demo) comment(text string) {
	if d.err == nil {
		fmt.Fprintf(d.out, "\n# %s\n", text)
	}
}

// run shows and runs a command, which must end with the given status.
func (d *demo) run(want int, format string, args ...any) {
	if d.err == nil {
		d.err = d.ctx.Err()
	}
	if d.err != nil {
		return
	}
	line := fmt.Sprintf(format, args...)
	fmt.Fprintln(d.out, "$ dlmsca", line)
	if status := run(d.ctx, strings.Fields(line), strings.NewReader(""), d.out, d.out); status != want {
		d.err = cmp.Or(d.ctx.Err(), fmt.Errorf("the demo's last step ended with status %d, not %d", status, want))
	}
}

// startMeter runs the simulator in the background, and returns its address,
// which is the last word of its first line of output.
func (d *demo) startMeter(format string, args ...any) (address string) {
	if d.err != nil {
		return ""
	}
	line := fmt.Sprintf(format, args...)
	fmt.Fprintln(d.out, "$ dlmsca", line, "&")
	output, stdout := io.Pipe()
	var stderr strings.Builder
	d.meterStopped = make(chan struct{})
	go func() {
		defer close(d.meterStopped)
		run(d.ctx, strings.Fields(line), strings.NewReader(""), stdout, &stderr)
		_ = stdout.Close() // closing a pipe never fails
	}()
	first, err := bufio.NewReader(output).ReadString('\n')
	_ = output.Close()
	if err != nil {
		d.err = fmt.Errorf("the simulated meter did not start: %s", strings.TrimSpace(stderr.String()))
		return ""
	}
	fmt.Fprint(d.out, first)
	return strings.TrimSpace(first[strings.LastIndexByte(first, ' ')+1:])
}

// awaitFile waits until the simulator has written a file.
func (d *demo) awaitFile(path string) {
	for d.err == nil {
		if _, err := os.Stat(path); err == nil {
			return
		}
		select {
		case <-d.meterStopped:
			d.err = cmp.Or(d.ctx.Err(), fmt.Errorf("the simulator did not write %s", path))
		case <-time.After(10 * time.Millisecond):
		}
	}
}
