package main

import (
	"cmp"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/systitle"
)

// apduVault holds the flags that take an APDU's symmetric keys from a vault.
type apduVault struct {
	*vaultFlags
	cmd   *cobra.Command
	meter *systitle.Title
}

func (a *app) addAPDUVaultFlags(cmd *cobra.Command) *apduVault {
	f := &apduVault{vaultFlags: a.addVaultFlags(cmd), cmd: cmd}
	titleFlag(cmd, &f.meter, "meter-title", "with --vault, the system title of the meter whose keys are used (default --title)")
	return f
}

// lookUp puts the meter's keys into secrets, if the command line names a vault. sender may be nil.
func (f *apduVault) lookUp(sender *systitle.Title, secrets *dlms.Secrets) error {
	config := dlms.Config{MeterTitle: cmp.Or(f.meter, sender), Secrets: *secrets}
	switch {
	case !f.given() && f.meter != nil:
		return cli.Usagef("--meter-title needs --vault")
	case !f.given():
		return nil
	case config.MeterTitle == nil:
		return cli.Usagef("--vault needs --meter-title, to find the meter's keys")
	}
	v, err := f.open(f.cmd.Context())
	if err != nil {
		return err
	}
	defer v.Close()
	_, err = personalise.LookUpKeys(f.cmd.Context(), v, &config)
	if cli.IsRefusal(err) && f.meter == nil {
		return hint.With(err, "if --title is the client's system title, give the meter's with --meter-title")
	}
	*secrets = config.Secrets
	return err
}
