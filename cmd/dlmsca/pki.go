package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"os"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/store"
	_ "github.com/dlmsca/dlmsca/store/postgres" // for a folder whose store is a database
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

// An authority is a local PKI or the client of a server.
type authority interface {
	Template(ctx context.Context, name string) (*templates.Template, error)
	Issue(context.Context, ca.Request) (*ca.Issued, error)
	IssueEach(context.Context, iter.Seq[ca.Request], ca.StreamOptions) iter.Seq2[ca.Outcome, error]
	Confirm(context.Context, *cert.Certificate) (*ca.Issued, error)
	Revoke(context.Context, []ca.Selector, ca.RevokeOptions) ([]ca.Change, error)
	Find(context.Context, ca.Selector) ([]ca.Record, error)
	List(context.Context, ca.Query) iter.Seq2[ca.Record, error]
	Chain(ctx context.Context, name string) ([]*cert.Certificate, error)
	CAs(context.Context) ([]ca.Info, error)
	Health(context.Context, ca.HealthOptions) (*ca.Health, error)
	Close() error
}

// openAuthority connects to the server of --server, or else opens the folder of --dir.
func (a *app) openAuthority(ctx context.Context) (authority, error) {
	if a.server.url != "" {
		return a.openServer()
	}
	pki, err := a.openPKI(ctx)
	if err != nil {
		return nil, err
	}
	return pki, nil
}

// openPKI opens the folder of --dir.
func (a *app) openPKI(ctx context.Context) (*ca.PKI, error) {
	pki, err := ca.Open(ctx, a.Dir, ca.Options{Passphrase: a.Passphrase, Warn: a.printWarning})
	if entries, _ := os.ReadDir(a.Dir); errors.Is(err, store.ErrMissing) && len(entries) == 0 {
		err = hint.With(err, "name the PKI's folder with --dir or DLMSCA_DIR, or create one: dlmsca init --name NAME")
	}
	return pki, err
}

func (a *app) printWarning(message string) { a.Warn(message) }

// caFlag adds --ca.
func caFlag(cmd *cobra.Command, name *string, usage string) {
	cmd.Flags().StringVar(name, "ca", "", usage)
}

// lotFlag adds --lot.
func lotFlag(cmd *cobra.Command, lot *string, usage string) {
	cli.Flag(cmd, lot, "lot", "NAME", usage, func(text string) (string, error) {
		if text == "" { // as from an unset variable; it must not select every lot
			return "", errors.New("the lot name is empty")
		}
		return text, label.CheckLot(text)
	})
}

// lotAndNoteFlags adds --lot and --note to a command that issues.
func lotAndNoteFlags(cmd *cobra.Command, lot, note *string) {
	lotFlag(cmd, lot, fmt.Sprintf("record this production lot or order with each new certificate (up to %d characters)", label.MaxLot))
	usage := fmt.Sprintf("record this note with each new certificate (up to %d characters)", label.MaxNote)
	cli.Flag(cmd, note, "note", "TEXT", usage, func(text string) (string, error) { return text, label.CheckNote(text) })
}

const issuerUsage = "the `NAME` of the issuing CA (default: the one active Sub-CA)"

// templateFlag adds --template.
func templateFlag(cmd *cobra.Command, name *string, usage string) {
	cmd.Flags().StringVar(name, "template", "", "a built-in template's `NAME`, or a YAML file"+usage)
	_ = cmd.RegisterFlagCompletionFunc("template", cobra.FixedCompletions(templates.Names(), cobra.ShellCompDirectiveDefault)) // the flag exists
}

// selector reads a SERIAL|CERT argument. If a file of that name exists, the
// argument means the file, even if it is also valid hex.
func (a *app) selector(arg string) (ca.Selector, error) {
	if info, err := os.Stat(arg); arg == "-" || err == nil && !info.IsDir() {
		c, err := a.readCertificate(arg)
		return ca.Selector{Certificate: c}, err
	}
	serial, err := cert.ParseSerial(arg)
	if err != nil {
		return ca.Selector{}, hint.With(cli.Usagef("%.80q is neither a serial in hex nor a file", arg), "dlmsca list shows the serials")
	}
	return ca.Selector{Serial: serial}, nil
}

// find looks up a SERIAL|TITLE|CERT argument. Sixteen hex digits are tried as a
// system title first, and then as the serial of an adopted certificate.
func (a *app) find(ctx context.Context, pki authority, arg, caName string) ([]ca.Record, error) {
	s, errSelector := a.selector(arg)
	s.CA = caName
	title, errTitle := systitle.Parse(arg)
	if errTitle != nil || s.Certificate != nil {
		if errSelector != nil {
			return nil, errSelector
		}
		return pki.Find(ctx, s)
	}
	records, err := pki.Find(ctx, ca.Selector{Title: &title, CA: caName})
	if cli.IsRefusal(err) && errSelector == nil {
		if bySerial, errSerial := pki.Find(ctx, s); !cli.IsRefusal(errSerial) {
			return bySerial, errSerial
		}
	}
	return records, err
}
