package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/export"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// An exportRun holds the flags and the state of "dlmsca export".
type exportRun struct {
	*app
	format                     export.Format
	out, newPassphrase         string
	chain, links, noPassphrase bool
	keyFiles                   []string

	pki      authority
	chains   export.Chains // zero if no chain is wanted
	selected iter.Seq2[ca.Record, error]
}

func (a *app) exportCommands() []*cobra.Command {
	e := &exportRun{app: a, format: export.FormatPEM}
	cmd := &cobra.Command{
		Use:   "export [SERIAL|TITLE|CERT...]",
		Short: "Write certificates in a format for other software",
		Long: `Write the certificates that the arguments name, or else those that the flags
select. With a system title or with flags, only valid certificates are written,
unless --status says otherwise.

  pem    one after another
  der    one certificate
  hex    one on each line, for DLMS tools
  p7b    a PKCS#7 bundle, in DER
  p12    PKCS#12: the key of --key with its certificate and chain (not GOST)
  gurux  the folders Certificates and Keys of a Gurux client, under --out; the
         keys of --key are written UNENCRYPTED, as Gurux needs them`,
		Example: `  dlmsca export 4D4D4D0000BC614E --chain --out meter.pem
  dlmsca export 4D4D4D0000BC614E --profile datasign --format hex
  dlmsca export --lot PO-4711 --format p7b --out lot.p7b
  dlmsca export client.pem --format p12 --key client.key --out client.p12
  dlmsca export 4D4D4D0000BC614E 4D4D4D0000000001 --format gurux --key client.key --out client`,
	}
	query := queryFlagsWithTemplate(cmd)
	cli.Flag(cmd, &e.format, "format", "FORMAT", strings.Join(export.FormatNames(), ", ")+" (default pem)", export.ParseFormat)
	cli.Complete(cmd, "format", export.FormatNames()...)
	flags := cmd.Flags()
	flags.BoolVar(&e.chain, "chain", false, "add the CA certificates, each once, with the root last")
	flags.BoolVar(&e.links, "links", false, "like --chain, and add the link certificates with which other roots certify that root")
	flags.StringArrayVar(&e.keyFiles, "key", nil, "a private key's `FILE`, for p12 and gurux; may be repeated for gurux")
	flags.StringVar(&e.newPassphrase, "new-passphrase-file", "", "read the PKCS#12 password from `FILE`, if it is not the key's")
	flags.BoolVar(&e.noPassphrase, "no-passphrase", false, "give the PKCS#12 file an empty password")
	flags.StringVar(&e.out, "out", "", "write to `FILE`, not to standard output; for gurux, a folder")
	cmd.MarkFlagsMutuallyExclusive("new-passphrase-file", "no-passphrase")
	a.YesFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return e.run(cmd.Context(), args, query()) }
	return []*cobra.Command{cmd}
}

func (e *exportRun) checkFlags(args []string, q ca.Query) error {
	e.chain = e.chain || e.links
	switch {
	case len(args) > 0 && q != ca.Query{CA: q.CA, Status: q.Status, Profile: q.Profile}:
		return cli.Usagef("name certificates, or select them with flags such as --title and --lot, but not both")
	case !e.format.HoldsKeys() && e.keyFiles != nil:
		return cli.Usagef("--key is for the formats p12 and gurux")
	case e.format == export.FormatPKCS12 && len(e.keyFiles) != 1:
		return cli.Usagef("PKCS#12 needs one --key")
	case e.format.HoldsKeys() && toStdout(e.out):
		return cli.Usagef("the format %s needs --out", e.format)
	case e.chain && !e.format.HoldsChain():
		return cli.Usagef("the format %s cannot hold a chain: use pem or p7b", e.format)
	}
	return nil
}

func (e *exportRun) run(ctx context.Context, args []string, q ca.Query) (err error) {
	if err := e.checkFlags(args, q); err != nil {
		return err
	}
	e.pki, err = e.openAuthority(ctx)
	if err != nil {
		return err
	}
	defer e.pki.Close()
	if e.chain || e.format == export.FormatPKCS12 {
		cas, err := e.pki.CAs(ctx)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(cas, func(info ca.Info) bool { return info.Certificate != nil }) && e.server.url != "" {
			return hint.With(errors.New("this version of the server does not list its CAs' certificates"), "upgrade the server")
		}
		e.chains = export.NewChains(cas, e.links)
	}
	q.Status = cmp.Or(q.Status, ca.Valid)
	e.selected = e.pki.List(ctx, q)
	if len(args) > 0 {
		e.selected, err = e.findArguments(ctx, args, q)
		if err != nil {
			return err
		}
	}
	switch e.format {
	case export.FormatPKCS12:
		return e.writePKCS12()
	case export.FormatGurux:
		return e.writeGurux(len(args) > 0)
	}
	return e.writeCertificates()
}

// findArguments looks all arguments up before anything is written.
func (e *exportRun) findArguments(ctx context.Context, args []string, q ca.Query) (iter.Seq2[ca.Record, error], error) {
	var all []ca.Record
	for _, arg := range args {
		records, err := e.find(ctx, e.pki, arg, q.CA)
		if err != nil {
			return nil, err
		}
		title, errTitle := systitle.Parse(arg)
		byTitle := errTitle == nil && records[0].Title != nil && *records[0].Title == title
		if !byTitle && len(records) > 1 {
			return nil, cli.Usagef("CA %q and CA %q both have the serial %s: name one with --ca", records[0].CA, records[1].CA, arg)
		}
		records = slices.DeleteFunc(records, func(r ca.Record) bool {
			return byTitle && r.Status != q.Status || q.Profile != "" && r.Profile != q.Profile
		})
		if len(records) == 0 {
			return nil, cli.Refusal(hint.With(fmt.Errorf("%s has no matching certificate that is %s", arg, q.Status), "dlmsca show %s lists its certificates", arg))
		}
		for _, r := range records {
			if r.Status != q.Status {
				e.Warn(fmt.Sprintf("%s is %s", describe(r), r.Status))
			}
			if !slices.ContainsFunc(all, func(other ca.Record) bool { return other.ID == r.ID }) {
				all = append(all, r)
			}
		}
	}
	return func(yield func(ca.Record, error) bool) {
		for _, r := range all {
			if !yield(r, nil) {
				return
			}
		}
	}, nil
}

// eachSelected visits the selected records that have a certificate. It fails if
// there is none.
func (e *exportRun) eachSelected(visit func(ca.Record) error) error {
	var found, withoutCertificate int
	var unusable revokedIssuerCount
	for r, err := range e.selected {
		if err != nil {
			return err
		}
		if r.Certificate == nil {
			withoutCertificate++
			continue
		}
		found++
		unusable.count(r)
		if err := visit(r); err != nil {
			return err
		}
	}
	unusable.warn(e.app)
	if withoutCertificate > 0 {
		e.Warn(fmt.Sprintf("certificates skipped because they were adopted without their files: %d", withoutCertificate))
	}
	if found == 0 {
		return cli.Refusal(errors.New("there is no certificate to export"))
	}
	return nil
}
