package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/meterreport"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

const maxValueFile = 1 << 20

const valueHelp = `A VALUE is a COSEM type and its content, as "meter get" prints it:

  long-unsigned 900      enum 3      boolean true      bit-string 1010
  octet-string 0A0B      octet-string "text"           visible-string "text"
  octet-string 0.0.1.0.0.255         octet-string 2027-01-31T12:00:00+01:00
  structure{integer -3, enum 30}     array{unsigned 1, unsigned 2}
  a-xdr 02020FFD161E                 (any value, already encoded)

Quote it for the shell. Other users can see a command line, so put a password or
a key in a file, and name it with --value-file.`

// An objectRun is one run of meter get, set or action.
type objectRun struct {
	*meterConnection
	valueFile string
	broadcast bool
	data      dataProtectionFlags
}

func (a *app) newObjectRun(cmd *cobra.Command, run func(*objectRun, context.Context, []string) error) *objectRun {
	o := &objectRun{meterConnection: a.newMeterConnection(cmd, false)}
	o.data.add(cmd)
	a.JSONFlag(cmd)
	cmd.ValidArgsFunction = cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return run(o, cmd.Context(), args) }
	return o
}

// addWriteFlags adds the flags of set and action.
func (o *objectRun) addWriteFlags(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&o.broadcast, "broadcast", false, "send it under the gbek to every meter at the address; none answers")
	cmd.Flags().StringVar(&o.valueFile, "value-file", "", "read the VALUE from this `FILE`, or from standard input for -")
}

func (a *app) meterGetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get CLASS/OBIS/ATTRIBUTE... --meter ADDRESS [--keys FILE --client-title TITLE]",
		Short: "Read attributes of any object",
		Long: `Read attributes and print their types and values; with --json, one object per line.
Without keys, the public client reads them. If the meter refuses one attribute,
the others are still read, and the exit status is 1.`,
		Example: `  dlmsca meter get 1/0.0.42.0.0.255/2 --meter tcp://127.0.0.1:4059
  dlmsca meter get 64/0.0.43.0.0.255/2 64/0.0.43.0.0.255/3 ` + meterExample,
		Args: cli.Args(1, -1),
	}
	a.newObjectRun(cmd, (*objectRun).get)
	return cmd
}

func (a *app) meterSetCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set CLASS/OBIS/ATTRIBUTE [VALUE] --meter ADDRESS --keys FILE --client-title TITLE",
		Short: "Write an attribute of any object",
		Long:  "Write one attribute.\n\n" + valueHelp,
		Example: `  dlmsca meter set 1/0.0.96.1.1.255/2 'octet-string "bench 4"' ` + meterExample + `
  dlmsca meter set 15/0.0.40.0.2.255/7 --value-file password.txt ` + meterExample,
		Args: cli.Args(1, -1),
	}
	a.newObjectRun(cmd, (*objectRun).set).addWriteFlags(cmd)
	return cmd
}

func (a *app) meterActionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "action CLASS/OBIS/METHOD [VALUE] --meter ADDRESS --keys FILE --client-title TITLE",
		Short: "Call a method of any object",
		Long: `Call one method, with VALUE as its parameter, and print its result. Many methods
that need no parameter take "integer 0". The call is sent as it is: for keys and
certificates, the other meter commands also check and record what they change.

` + valueHelp,
		Example: `  dlmsca meter action 64/0.0.43.0.0.255/4 'enum 0' ` + meterExample,
		Args:    cli.Args(1, -1),
	}
	a.newObjectRun(cmd, (*objectRun).action).addWriteFlags(cmd)
	return cmd
}

func parseMembers(args []string) ([]dlms.Member, error) {
	members := make([]dlms.Member, len(args))
	for i, arg := range args {
		member, err := dlms.ParseMember(arg)
		if err != nil {
			return nil, cli.Usagef("argument %d: %w", i+1, err)
		}
		members[i] = member
	}
	return members, nil
}

func (o *objectRun) get(ctx context.Context, args []string) error {
	members, err := parseMembers(args)
	if err != nil {
		return err
	}
	config, err := o.readConfig(nil)
	if err != nil {
		return err
	}
	o.fallBackToPublicClient(&config.Model)
	if err := o.checkClientTitle(config.Model); err != nil {
		return err
	}
	refused := false
	err = o.withObjects(ctx, config, func(client objectClient) error {
		for _, member := range members {
			encoded, err := client.Get(ctx, member)
			err = o.report("get", member, encoded, err)
			if errors.Is(err, dlms.ErrRefused) {
				refused = true
				o.Report(o.explain(err))
			} else if err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && refused {
		return cli.ErrRefusalReported
	}
	return err
}

// fallBackToPublicClient changes a model that cannot work without keys, if none are given.
func (o *objectRun) fallBackToPublicClient(m *dlms.Model) {
	needsKeys := m.Protection != 0 || m.Mechanism == nil || *m.Mechanism != dlms.NoAuthentication
	if !needsKeys || o.hasCredentials() || o.isOverridden("mechanism") || o.isOverridden("protection") {
		return
	}
	public := m.PublicClient()
	if o.isOverridden("client_address") {
		public.ClientAddress = m.ClientAddress
	}
	*m = public
}

func (o *objectRun) set(ctx context.Context, args []string) error {
	member, value, err := o.readMemberAndValue(args, dlms.Member.IsSecretAttribute)
	if err != nil {
		return err
	}
	if value == nil {
		return cli.Usagef("give the VALUE, or --value-file")
	}
	config, err := o.config(nil)
	if err != nil {
		return err
	}
	if o.broadcast {
		return o.broadcastRequest(ctx, config, dlms.BroadcastSet, member, value)
	}
	return o.withObjects(ctx, config, func(client objectClient) error {
		return o.report("set", member, nil, client.Set(ctx, member, value))
	})
}

func (o *objectRun) action(ctx context.Context, args []string) error {
	member, parameter, err := o.readMemberAndValue(args, dlms.Member.IsSecretMethod)
	if err != nil {
		return err
	}
	config, err := o.config(nil)
	if err != nil {
		return err
	}
	if o.broadcast {
		return o.broadcastRequest(ctx, config, dlms.BroadcastAction, member, parameter)
	}
	return o.withObjects(ctx, config, func(client objectClient) error {
		result, err := client.Action(ctx, member, parameter)
		return o.report("action", member, result, err)
	})
}

// readMemberAndValue returns the member that the first argument names, and the encoded value,
// which is nil if there is none.
func (o *objectRun) readMemberAndValue(args []string, isSecret func(dlms.Member) bool) (dlms.Member, []byte, error) {
	members, err := parseMembers(args[:1])
	if err != nil {
		return dlms.Member{}, nil, err
	}
	member := members[0]
	var value dlms.Value
	switch {
	case len(args) > 1 && isSecret(member):
		err = cli.Usagef("%v takes a secret, which other users could read on a command line: use --value-file", member)
	case len(args) > 1 && o.valueFile != "":
		err = cli.Usagef("give the VALUE or --value-file, not both")
	case len(args) > 2:
		err = cli.Usagef("the VALUE is one argument: quote it, as in 'long-unsigned 900'")
	case len(args) == 2:
		value, err = dlms.ParseValue(args[1])
		if err != nil {
			err = cli.Usagef("invalid VALUE: %w", err)
		}
	case o.valueFile != "":
		value, err = decodeFile(o.app, o.valueFile, maxValueFile, parseValueFile)
	default:
		return member, nil, nil
	}
	return member, value.Encode(), err
}

func parseValueFile(data []byte) (dlms.Value, error) {
	text, err := input.Text(data)
	if err != nil {
		return dlms.Value{}, err
	}
	value, err := dlms.ParseValue(text)
	return value, hint.With(err, `write the type and then the content, such as: octet-string "12345678"`)
}

// report prints the outcome of one request, and returns its error with the step.
func (o *objectRun) report(service string, member dlms.Member, encoded []byte, failure error) error {
	failure = meterreport.PrintMember(o.Session, member, encoded, failure)
	if errors.Is(failure, dlms.ErrRefused) && hint.Of(failure) == "" {
		failure = hint.With(failure, "check the class, the type of any value, and this client's access; dlmsca meter probe --objects lists the objects")
	}
	return meterStep(failure, "%s %v", service, member)
}
