package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// A modelSetting is a line of a meter-model file, and the flag of that name.
type modelSetting struct {
	name, kind string
	byDefault  string // "" if it depends on other settings
	usage      string
	common     bool // shown in --help
}

var modelSettings = []modelSetting{
	{"suite", "SUITE", "", "0, 1 (p256), 2 (p384), 8 or 9 (gost); by default the CA's, or the one that matches the key size", true},
	{"mechanism", "NAME", "", "none, lls, aes-ecb, md5, sha1, gmac, sha256, ecdsa, cmac, streebog or gost; by default gmac, cmac in suite 8, streebog in suite 9", true},
	{"dialect", "DIALECT", "", "iec, values or gurux; by default iec, or values in suites 8 and 9", true},
	{"protection", "LIST", "authenticated,encrypted", "of requests: none, or any of authenticated, encrypted and signed", true},
	{"reply_protection", "LIST", "", "of replies, if it differs from the authentication and encryption of requests", false},
	{"access_rights", "BOOL", "false", "read the object list, and add the protection that each attribute and method requires", false},
	{"key_source", "SOURCE", "guek", "the key of each request and reply: guek, or a new one that is wrapped, one-pass or static", false},
	{"pre_established", "BOOL", "false", "the association needs no AARQ, HLS or release; a client then needs --title", false},
	{"user_id", "N", "", "the client user to name in the AARQ, from 0 to 255; by default none", false},
	{"signed_replies", "BOOL", "false", "replies must be signed", false},
	{"sign_hls", "BOOL", "false", "sign the answer to the meter's challenge, even if other requests are not signed", false},
	{"ciphering", "FORM", "", "service-specific, general-glo or general-ciphering; by default a client sends the first, and the simulator accepts all", true},
	{"handshake_ciphering", "FORM", "", "the form for association, HLS and release, if it differs", false},
	{"compression", "BOOL", "false", "compress ciphered APDUs with V.44, in suites 1 and 2; the default ciphering is then general-glo", false},
	{"dedicated_key", "BOOL", "false", "cipher each association under a key of its own", false},
	{"reuses_counters", "BOOL", "false", "tolerate a peer that uses an invocation counter twice, as Gurux does", true},
	{"no_sub_ca", "BOOL", "false", "do not import the Sub-CA: the meter refuses CA certificates, or trusts it without listing it", true},
	{"client_address", "N", "1", "the management client", true},
	{"signing_address", "N", "", "the client address that authenticates by signature, if the meter has a separate one", true},
	{"public_address", "N", "16", "the public client, which reads the invocation counter", false},
	{"server_address", "N", "1", "the logical device", true},
	{"physical_address", "N", "0", "the lower HDLC address, or 0 for none", false},
	{"hdlc_address_size", "N", "", "1, 2 or 4 bytes in the meter's HDLC address; by default the fewest", false},
	{"hdlc_max_info", "N", "", "the HDLC information field to propose, 32 to 2030 bytes; by default it stays 128", false},
	{"hdlc_retransmit", "TIME", "3s", "the silence after which an HDLC frame is sent again", false},
	{"security_setup", "OBIS", "0.0.43.0.0.255", "the Security setup object", true},
	{"association_object", "OBIS", "0.0.40.0.0.255", "the object that receives the answer to the challenge", false},
	{"counter_object", "OBIS", "0.0.43.1.0.255", "the object that holds the invocation counter, or none", false},
	{"confirmation_method", "N", "9", "the number of key_agreement_confirmation, in suite 9", false},
	{"max_pdu", "N", "1024", "the longest APDU that this side accepts", true},
	{"conformance", "N", "0x601C19", "the conformance block: the services that this side offers", false},
	{"max_counter_jump", "N", "1000000", "how far a meter may raise the recorded invocation counter", false},
	{"timeout", "TIME", "15s", "the longest wait for an answer", true},
	{"deadline", "TIME", "10m", "the longest time for one connection, or 0 for no limit", false},
}

// modelFlags holds --model and the flags that override its settings.
type modelFlags struct {
	file      string
	overrides []modelOverride
}

// A modelOverride is a setting that was given as a flag.
type modelOverride struct{ name, value string }

// addModelFlags adds the flags, and returns their section of the help.
func (f *modelFlags) addModelFlags(cmd *cobra.Command) flagGroup {
	group := flagGroup{"Meter Model Flags (settings that differ between types of meter)", []string{"model"}}
	cmd.Flags().StringVar(&f.file, "model", "", "a meter-model `FILE` or a built-in model's name; each setting is also a flag: see \"dlmsca meter model --help\"")
	_ = cmd.RegisterFlagCompletionFunc("model", cobra.FixedCompletions(dlms.BuiltinModelNames(), cobra.ShellCompDirectiveDefault)) // the flag is new
	for _, s := range modelSettings {
		name := strings.ReplaceAll(s.name, "_", "-")
		usage := s.usage
		if s.byDefault != "" {
			usage += " (default " + s.byDefault + ")"
		}
		cli.Flag(cmd, new(string), name, s.kind, usage, func(value string) (string, error) {
			f.overrides = append(f.overrides, modelOverride{s.name, value})
			return value, new(dlms.Model).Set(s.name, value)
		})
		flag := cmd.Flags().Lookup(name)
		flag.Hidden = !s.common
		if s.kind == "BOOL" {
			flag.NoOptDefVal = "true"
		}
		group.names = append(group.names, name)
	}
	return group
}

// isOverridden reports whether a setting was given as a flag.
func (f *modelFlags) isOverridden(name string) bool {
	return slices.ContainsFunc(f.overrides, func(o modelOverride) bool { return o.name == name })
}

// model returns the default model of a suite, changed by the file and the flags.
func (f *modelFlags) model(a *app, suite dlms.Suite) (dlms.Model, error) {
	m := dlms.NewModel(suite)
	if f.file != "" {
		if err := loadModel(a, &m, f.file); err != nil {
			return m, err
		}
	}
	for _, o := range f.overrides {
		if err := m.Set(o.name, o.value); err != nil {
			return m, err
		}
	}
	return m, nil
}

// loadModel applies a model file or a built-in model. A file overrides a built-in model
// of the same name, so a new built-in model never changes an existing command line.
func loadModel(a *app, m *dlms.Model, name string) error {
	info, statErr := os.Stat(name)
	builtin, isBuiltin := dlms.BuiltinModel(name)
	if isBuiltin && (statErr != nil || info.IsDir()) {
		return m.Load(builtin)
	}
	_, err := decodeFile(a, name, 64<<10, func(data []byte) (struct{}, error) { return struct{}{}, m.Load(data) })
	if name != "-" && errors.Is(statErr, fs.ErrNotExist) {
		return hint.With(err, "name a model file, or a built-in model: %s", strings.Join(dlms.BuiltinModelNames(), ", "))
	}
	return err
}

// suiteOfSecrets returns the suite with certificates whose keys have that size.
func suiteOfSecrets(s dlms.Secrets) dlms.Suite {
	for _, suite := range []dlms.Suite{dlms.Suite2, dlms.Suite9} {
		if len(s.GUEK) == suite.KeySize() {
			return suite
		}
	}
	return dlms.Suite1
}

func (a *app) meterModelCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "model [NAME]",
		Short: "Print a meter-model file with every default setting, or a built-in model",
		Long: `Print a meter-model file to edit and pass to --model. Each setting is also a flag
of the commands that talk to a meter, with dashes for underscores, and the flag
overrides the file.

With NAME, print that built-in model and where its values come from. --model
takes these names too:

  ` + strings.Join(dlms.BuiltinModelNames(), "\n  "),
		ValidArgs: dlms.BuiltinModelNames(),
		Example: `  dlmsca meter model > acme-e360.yaml
  dlmsca meter model dsmr4`,
		Args: cli.Args(0, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			if len(args) == 1 {
				return a.printBuiltinModel(args[0])
			}
			var lines []string
			for _, s := range modelSettings {
				line := s.name + ": " + s.byDefault
				if s.byDefault == "" {
					line = "#" + line + s.kind
				}
				lines = append(lines, fmt.Sprintf("# %s\n%s\n", s.usage, line))
			}
			_, err := fmt.Fprint(a.Stdout, strings.Join(lines, "\n"))
			return err
		},
	}
}

func (a *app) printBuiltinModel(name string) error {
	file, ok := dlms.BuiltinModel(name)
	if !ok {
		return hint.With(fmt.Errorf("there is no built-in model %.40q", name), "the built-in models are %s", strings.Join(dlms.BuiltinModelNames(), ", "))
	}
	_, err := a.Stdout.Write(file)
	return err
}
