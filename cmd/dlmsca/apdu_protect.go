package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/systitle"
)

type protectFlags struct {
	apduFlags
	protection          *dlms.Protection
	form                *dlms.Layer
	source              *dlms.KeySource
	recipient           *systitle.Title
	header              dlms.Layer // the fields of general-ciphering and general-signing
	counter, kekCounter *uint32
	out                 string
	binary, compress    bool
}

var apduForms = map[string]dlms.Layer{
	"glo":               {Kind: dlms.ServiceSpecific},
	"ded":               {Kind: dlms.ServiceSpecific, Key: dlms.DedicatedKey},
	"general-glo":       {Kind: dlms.GeneralGloDed},
	"general-ded":       {Kind: dlms.GeneralGloDed, Key: dlms.DedicatedKey},
	"general-ciphering": {Kind: dlms.GeneralCiphering},
}

func (a *app) apduProtectCommand() *cobra.Command {
	var f protectFlags
	cmd := &cobra.Command{
		Use:   "protect FILE",
		Short: "Sign, authenticate or encrypt an APDU",
		Long: `Protect is the reverse of "apdu open". It signs the APDU in FILE (hex or binary)
if asked, then ciphers it, and prints it as hex. To add another party's layers,
pipe the result into a second run.

It never chooses an invocation counter. Give one that this system title has never
used with this key: a repeat discloses plaintext and allows forgery.

With --dialect gbcs, "authenticated" is the MAC. Its counter is the one in
--transaction-id, under the same rule. A command's MAC is made with the access
control broker's --key.`,
		Example: `  dlmsca apdu protect get.hex --keys meter.yaml --suite 1 --title 4D4D4D0000000001 --counter 101
  dlmsca apdu protect get.hex --protection signed --key sign.key --title 4D4D4D0000000001 --recipient 4D4D4D0000BC614E
  dlmsca apdu protect get.hex --key-source one-pass --keys meter.yaml --key sign.key --cert meter-agree.pem \
    --title 4D4D4D0000000001 --recipient 4D4D4D0000BC614E --counter 0`,
		RunE: func(_ *cobra.Command, args []string) error { return a.apduProtect(args[0], &f) },
	}
	sources := map[string]dlms.KeySource{}
	for _, s := range []dlms.KeySource{dlms.UnicastKey, dlms.BroadcastKey, dlms.WrappedKey, dlms.OnePassKey, dlms.StaticKey} {
		sources[s.String()] = s
	}
	f.add(a, cmd, "the sender's system title", " (default that of --key, else the lowest that fits --keys)")
	cli.Flag(cmd, &f.counter, "counter", "N", "the invocation counter, in decimal or as 0x…", optionalValue(parseInvocationCounter))
	cli.Flag(cmd, &f.protection, "protection", "LIST", "any of authenticated, encrypted, signed (default authenticated,encrypted)", optionalValue(dlms.ParseProtection))
	namedValueFlag(cmd, &f.form, "form", "FORM", "glo, ded, general-glo, general-ded or general-ciphering (default glo; general-ciphering with --recipient)", apduForms)
	namedValueFlag(cmd, &f.source, "key-source", "SOURCE", "guek, gbek; in general-ciphering also wrapped, one-pass or static (default guek)", sources)
	titleFlag(cmd, &f.recipient, "recipient", "the recipient's system title, for a signature or general-ciphering")
	cli.Flag(cmd, &f.header.TransactionID, "transaction-id", "HEX", "the transaction ID, for a signature or general-ciphering (default random)", parseHexValue)
	cli.Flag(cmd, &f.header.DateTime, "date-time", "HEX", "a COSEM date-time of 12 bytes, for a signature or general-ciphering", parseHexValue)
	cli.Flag(cmd, &f.header.OtherInformation, "other-information", "HEX", "the field other-information, for a signature or general-ciphering", parseHexValue)
	cli.Flag(cmd, &f.kekCounter, "kek-counter", "N", "the master key's own counter, for a wrapped key in suites 8 and 9", optionalValue(parseInvocationCounter))
	cmd.Flags().BoolVar(&f.compress, "compress", false, "compress with V.44 before ciphering, in suites 1 and 2; the default form is then general-glo")
	cmd.Flags().StringVar(&f.out, "out", "", "write to `FILE`, not to standard output")
	cmd.Flags().BoolVar(&f.binary, "binary", false, "write bytes, not hex")
	cli.Require(cmd, "title")
	return cmd
}

func (a *app) apduProtect(path string, f *protectFlags) error {
	in, err := a.readAPDUInputs(path, &f.apduFlags, input.Bytes)
	if err != nil {
		return err
	}
	layers, err := f.layers(in.apdu)
	if err != nil {
		return err
	}
	suite, err := a.protectSuite(f, in)
	if err != nil {
		return err
	}
	protected, err := dlms.Protect(in.apdu, dlms.ProtectOptions{
		Suite: suite, Title: *f.title, Layers: layers, Dialect: f.dialect,
		Secrets: in.keyFile.Secrets, Dedicated: in.keyFile.Dedicated, Keys: in.keys, Certificates: in.certs,
		NextCounter: givenCounter(f.counter, "--counter"), NextKEKCounter: givenCounter(f.kekCounter, "--kek-counter"),
	})
	if errors.Is(err, dlms.ErrMissing) {
		err = hint.With(err, "give symmetric keys with --keys, private keys with --key and certificates with --cert")
	}
	if err != nil {
		return apduVerdict(path, err)
	}
	outer := layers[len(layers)-1]
	if outer.Kind != dlms.GBCSMAC && outer.Protection.Has(dlms.Authenticated) && suite < dlms.Suite8 && in.keyFile.Secrets.GAK == nil {
		a.Warn("no gak was given, so the tag covers no authentication key: most meters will refuse it")
	}
	f.warnUnused(a, suite, layers)
	if !f.binary {
		protected = fmt.Appendf(nil, "%X\n", protected)
	}
	return a.writeResult(f.out, protected)
}

// warnUnused warns about the flags that had no effect on the APDU.
func (f *protectFlags) warnUnused(a *app, suite dlms.Suite, layers []dlms.Layer) {
	outer := layers[len(layers)-1]
	if f.counter != nil && (outer.Kind == dlms.GeneralSigning || outer.Kind == dlms.GBCSMAC) {
		a.Warn("--counter was not used: a signature or a GBCS message is numbered only by --transaction-id")
	}
	if f.kekCounter != nil && (outer.Key != dlms.WrappedKey || suite < dlms.Suite8) {
		a.Warn("--kek-counter was not used: only a wrapped key of suite 8 or 9 has one")
	}
	if f.recipient != nil && layers[0].Kind != dlms.GeneralSigning && outer.Kind != dlms.GeneralCiphering && outer.Kind != dlms.GBCSMAC {
		a.Warn("--recipient was not used: only a signature or general-ciphering names one")
	}
}

// givenCounter returns the counter that a flag gave. One value is enough, because a
// run ciphers at most one layer.
func givenCounter(n *uint32, flag string) func() (uint32, error) {
	return func() (uint32, error) {
		if n == nil {
			return 0, hint.With(fmt.Errorf("%s is needed: dlmsca never chooses an invocation counter", flag),
				"give one that is higher than any that this system title has used with this key")
		}
		return *n, nil
	}
}

func (a *app) protectSuite(f *protectFlags, in apduInputs) (dlms.Suite, error) {
	switch {
	case f.suite != nil:
		return *f.suite, nil
	case len(in.keys) > 0:
		return dlms.Suite(in.keys[0].Suite()), nil
	case f.dialect == dlms.DialectGBCS:
		return dlms.Suite1, nil
	}
	secrets := in.keyFile.Secrets
	for _, key := range [][]byte{secrets.GUEK, secrets.GBEK, secrets.KEK, in.keyFile.Dedicated} {
		for _, suite := range []dlms.Suite{dlms.Suite0, dlms.Suite2, dlms.Suite8} {
			if len(key) != suite.KeySize() {
				continue
			}
			if suite == dlms.Suite0 && f.compress {
				return dlms.Suite1, nil // suite 0 has no compression
			}
			if suite != dlms.Suite2 {
				a.Notef("using suite %v; these keys also fit --suite %v", suite, suite+1)
			}
			return suite, nil
		}
	}
	return 0, cli.Usagef("give symmetric keys with --keys, or a private key with --key")
}

// layers turns the flags into layers, innermost first.
func (f *protectFlags) layers(apdu []byte) (layers []dlms.Layer, err error) {
	const ciphering = dlms.Authenticated | dlms.Encrypted
	const generalSigningTag = 0xDF
	gbcs := f.dialect == dlms.DialectGBCS
	protection := ciphering
	if f.protection != nil {
		protection = *f.protection
	} else if gbcs {
		protection = dlms.Authenticated
	}
	// The broker of GBCS adds its MAC to a message that the supplier has made.
	if protection.Has(dlms.Signed) || gbcs && (len(apdu) == 0 || apdu[0] != generalSigningTag) {
		layers = append(layers, dlms.Layer{Kind: dlms.GeneralSigning, Protection: protection & dlms.Signed})
	}
	chosen := f.form != nil || f.source != nil
	switch {
	case f.compress && (gbcs || protection&ciphering == 0):
		return nil, cli.Usagef("--compress needs a --protection with authenticated or encrypted, and GBCS has no compression")
	case gbcs && (chosen || protection.Has(dlms.Encrypted)):
		return nil, cli.Usagef("a GBCS message is signed, authenticated or both, and takes no --form or --key-source")
	case gbcs && protection.Has(dlms.Authenticated):
		layers = append(layers, dlms.Layer{Kind: dlms.GBCSMAC})
	case protection&ciphering != 0:
		layer, err := f.cipheredLayer()
		if err != nil {
			return nil, err
		}
		layer.Protection = protection & ciphering
		layer.Compressed = f.compress
		layers = append(layers, layer)
	case chosen:
		return nil, cli.Usagef("--form and --key-source need a --protection with authenticated or encrypted")
	}
	return layers, f.setHeaders(layers)
}

func (f *protectFlags) cipheredLayer() (layer dlms.Layer, err error) {
	switch {
	case f.form != nil:
		layer = *f.form
	case f.recipient != nil || f.source != nil && *f.source >= dlms.WrappedKey:
		layer.Kind = dlms.GeneralCiphering
	case f.compress:
		layer.Kind = dlms.GeneralGloDed
	}
	if f.source != nil {
		if layer.Key == dlms.DedicatedKey {
			return layer, cli.Usagef("the forms ded and general-ded use the dedicated key, and take no --key-source")
		}
		layer.Key = *f.source
	}
	return layer, nil
}

// setHeaders sets the header fields in the layers that have them.
func (f *protectFlags) setHeaders(layers []dlms.Layer) error {
	used := false
	for i := range layers {
		l := &layers[i]
		if l.Kind != dlms.GeneralCiphering && l.Kind != dlms.GeneralSigning {
			continue
		}
		if f.recipient == nil {
			return cli.Usagef("a signature or general-ciphering needs --recipient")
		}
		l.Recipient = *f.recipient
		l.TransactionID = f.header.TransactionID
		l.DateTime = f.header.DateTime
		l.OtherInformation = f.header.OtherInformation
		used = true
	}
	given := len(f.header.TransactionID)+len(f.header.DateTime)+len(f.header.OtherInformation) > 0
	if given && !used && f.dialect != dlms.DialectGBCS {
		return cli.Usagef("only a signature or general-ciphering has a transaction-id, a date-time or other-information")
	}
	return nil
}
