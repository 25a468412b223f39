package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// A meterConnection holds the flags of a command that talks to a meter.
type meterConnection struct {
	*app
	modelFlags
	address, keyFile, counters string
	clientTitle, title         *systitle.Title
	keyPaths, certPaths        []string
	trace                      bool

	vaultFlags *vaultFlags
	cmd        *cobra.Command

	// suiteFollowsKeys is set if neither the command nor the model gives the suite.
	suiteFollowsKeys bool
	// unfinished holds the interrupted key changes of the vault's meters, and under the
	// zero title those of the key file.
	unfinished map[systitle.Title][]vault.Name
}

// newMeterConnection adds the flags. --meter is required unless optional is true.
func (a *app) newMeterConnection(cmd *cobra.Command, optional bool) *meterConnection {
	c := &meterConnection{app: a, cmd: cmd, unfinished: map[systitle.Title][]vault.Name{}}
	cli.Flag(cmd, &c.address, "meter", "ADDRESS", "tcp://HOST:PORT, udp://HOST:PORT, hdlc+tcp://HOST:PORT, serial:DEVICE?baud=N or serial:DEVICE?mode=e",
		func(text string) (string, error) { return text, dlms.CheckAddress(text) })
	flags := cmd.Flags()
	flags.StringVar(&c.keyFile, "keys", "", "the YAML `FILE` with the meter's symmetric keys; with --vault, for a meter that the vault does not know")
	c.vaultFlags = a.addVaultFlags(cmd)
	titleFlag(cmd, &c.clientTitle, "client-title", "this client's system title; give each station its own")
	titleFlag(cmd, &c.title, "title", "the system title that the meter must have")
	flags.StringArrayVar(&c.keyPaths, "key", nil, "a `FILE` with a private key of the client, for signatures")
	flags.StringArrayVar(&c.certPaths, "cert", nil, "a `FILE` with the certificate of --key, or with a meter certificate that you trust")
	flags.StringVar(&c.counters, "counters", "", "the `FOLDER` that records invocation counters (default $DLMSCA_COUNTERS, or dlmsca/counters in the user's configuration folder)")
	flags.BoolVar(&c.trace, "trace", false, "print the exchange, without keys, to standard error")
	connection := flagGroup{"Connection Flags", []string{"meter", "title", "keys", "vault", "vault-passphrase-file", "client-title", "key", "cert", "counters", "trace"}}
	groupFlags(cmd, connection, c.addModelFlags(cmd))
	if !optional {
		cli.Require(cmd, "meter")
	}
	return c
}

// config is readConfig for a command that associates as the model says.
func (c *meterConnection) config(suite *dlms.Suite) (dlms.Config, error) {
	config, err := c.readConfig(suite)
	if err != nil {
		return config, err
	}
	return config, c.checkClientTitle(config.Model)
}

// readConfig returns the configuration for the meter of --meter. suite, if not nil, is the default.
func (c *meterConnection) readConfig(suite *dlms.Suite) (dlms.Config, error) {
	config, err := c.readCommonConfig(suite)
	if err != nil {
		return config, err
	}
	var v *vault.Vault
	if c.vaultFlags.given() {
		v, err = c.vaultFlags.open(c.cmd.Context())
		if err != nil {
			return config, err
		}
		defer v.Close()
	}
	err = c.completeConfig(c.cmd.Context(), v, &config)
	return config, err
}

// completeConfig adds one meter's keys from the vault, unless v is nil, and the suite that
// fits its keys.
func (c *meterConnection) completeConfig(ctx context.Context, v *vault.Vault, config *dlms.Config) error {
	if v != nil {
		unfinished, err := personalise.LookUpKeys(ctx, v, config)
		if err != nil {
			return err
		}
		if len(unfinished) > 0 {
			c.unfinished[*config.MeterTitle] = unfinished
		}
	}
	if c.suiteFollowsKeys {
		config.Model.Suite = suiteOfSecrets(config.Secrets)
	}
	return nil
}

// readModel reads the model. suite, if not nil, is the default. Otherwise the size of
// the keys decides.
func (c *meterConnection) readModel(suite *dlms.Suite, secrets dlms.Secrets) (dlms.Model, error) {
	if suite != nil {
		return c.model(c.app, *suite)
	}
	const unset = dlms.Suite(math.MaxUint8)
	model, err := c.model(c.app, unset)
	if model.Suite == unset {
		c.suiteFollowsKeys = true
		model.Suite = suiteOfSecrets(secrets)
	}
	return model, err
}

// readCommonConfig reads the files that the flags name, except the vault.
func (c *meterConnection) readCommonConfig(suite *dlms.Suite) (config dlms.Config, err error) {
	config = dlms.Config{Address: c.address, MeterTitle: c.title, Counters: dlms.OpenCounters(c.countersFolder(c.counters))}
	if c.trace {
		config.Trace = c.Stderr
	}
	if c.keyFile != "" {
		file, err := c.readKeyFile(c.keyFile)
		if err != nil {
			return config, err
		}
		config.Secrets = file.Secrets
		for _, k := range vault.NewMeter(systitle.Title{}, "", file.Next).Keys {
			c.unfinished[systitle.Title{}] = append(c.unfinished[systitle.Title{}], k.Name)
		}
	}
	config.Model, err = c.readModel(suite, config.Secrets)
	if err != nil {
		return config, err
	}
	config.Certificates, err = c.readCertificates(c.certPaths...)
	if err != nil {
		return config, err
	}
	for _, path := range c.keyPaths {
		key, err := c.readKey(path)
		if err != nil {
			return config, err
		}
		config.Keys = append(config.Keys, key)
	}
	if c.clientTitle != nil {
		config.Title = *c.clientTitle
	}
	return config, nil
}

// checkClientTitle requires --client-title, unless the association does not use it.
func (c *meterConnection) checkClientTitle(m dlms.Model) error {
	anonymous := m.Protection|m.Replies() == 0 && !m.AccessRights && m.Mechanism != nil && *m.Mechanism <= dlms.LLS
	if c.clientTitle == nil && !anonymous {
		return cli.Usagef("--client-title is needed: the system title that this client uses with the meter")
	}
	return nil
}

// hasCredentials reports whether the flags name any secret or private key.
func (c *meterConnection) hasCredentials() bool {
	return c.keyFile != "" || c.vaultFlags.given() || len(c.keyPaths) > 0
}

// countersFolder does not depend on the working folder or the PKI: two records
// of one key and title would repeat the same invocation counters.
func (a *app) countersFolder(given string) string {
	if dir := cmp.Or(given, os.Getenv("DLMSCA_COUNTERS")); dir != "" {
		return dir
	}
	userFolder := os.UserConfigDir
	if runtime.GOOS == "windows" {
		// %LocalAppData%. A roaming profile copies %AppData% from station to
		// station, and so may restore older counters.
		userFolder = os.UserCacheDir
	}
	if dir, err := userFolder(); err == nil {
		return filepath.Join(dir, "dlmsca", "counters")
	}
	return filepath.Join(a.Dir, "counters") // a service has no home folder
}

// explain puts the meter's address before an error, and adds a hint after an
// interruption.
func (c *meterConnection) explain(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, context.Canceled) {
		return hint.With(errors.New("interrupted"), "run the same command again to finish")
	}
	return fmt.Errorf("%s: %w", c.address, c.withUnfinishedHint(c.title, err))
}

// withUnfinishedHint names an interrupted key change as the likely reason why a meter
// refuses an association.
func (c *meterConnection) withUnfinishedHint(title *systitle.Title, err error) error {
	names := c.unfinished[systitle.Title{}]
	path := c.keyFile
	if title != nil && len(c.unfinished[*title]) > 0 {
		names = c.unfinished[*title]
		path = c.vaultFlags.path
	}
	i := slices.IndexFunc(names, func(n vault.Name) bool { return n != vault.KEK && n != vault.GBEK })
	if i < 0 || !errors.Is(err, dlms.ErrRefused) || cli.IsRefusal(err) {
		return err
	}
	return hint.With(err, "%s records an interrupted key change: finish it with dlmsca meter rekey %s", path, names[i])
}

// trustFlags say what a meter's certificates are validated against.
type trustFlags struct{ anchors, untrusted, crls []string }

func (f *trustFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&f.anchors, "anchor", nil, "a `FILE` of trusted CAs (default: the PKI's root, and its records of revocation)")
	flags.StringArrayVar(&f.untrusted, "untrusted", nil, "a `FILE` of Sub-CAs that the meter does not hold")
	flags.StringArrayVar(&f.crls, "crl", nil, "a CRL `FILE`; if you give one, each CA on the path needs one")
}

// withTrust calls use with the trust anchors and CRLs of the flags. Without --anchor
// it adds the PKI's records, if there is a PKI.
func (f *trustFlags) withTrust(ctx context.Context, a *app, use func(personalise.Trust) error) (err error) {
	var t personalise.Trust
	t.Anchors, err = a.readCertificates(f.anchors...)
	if err != nil {
		return err
	}
	t.Intermediates, err = a.readCertificates(f.untrusted...)
	if err != nil {
		return err
	}
	for _, path := range f.crls {
		lists, err := decodeFile(a, path, input.CRL.FileLimit(), crl.Decode)
		if err != nil {
			return err
		}
		t.CRLs = append(t.CRLs, lists...)
	}
	if len(t.Anchors) > 0 {
		return use(t)
	}
	records, closeRecords, err := a.openRecords(ctx)
	if err != nil {
		return err
	}
	defer closeRecords()
	if records == nil {
		a.Warn("there is no --anchor and no PKI in " + a.Dir + ", so the CA that issued the client's certificate is trusted")
	}
	t.Records = records
	return use(t)
}

// openRecords opens the PKI. If there is none, the records are nil.
func (a *app) openRecords(ctx context.Context) (_ personalise.Records, closeRecords func(), _ error) {
	pki, err := a.openAuthority(ctx)
	if errors.Is(err, store.ErrMissing) {
		return nil, func() {}, nil
	}
	if err != nil {
		return nil, nil, err
	}
	return pki, func() { _ = pki.Close() }, nil
}
