package main

import (
	"context"
	"errors"
	"iter"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
)

type restoreReport struct {
	Backup       storeSummary `json:"backup"`
	Aside        string       `json:"old_store,omitempty"`
	Files        []string     `json:"files_put_back"`
	Certificates int          `json:"certificates_taken_in"`
	Revocations  int          `json:"revocations_taken_in"`
	Warnings     []string     `json:"warnings"`
}

func (a *app) storeRestoreCommand() *cobra.Command {
	var opts ca.RestoreOptions
	var certs, crls []string
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Restore a backup without undoing a revocation",
		Long: `Replace a damaged or lost store with that of a backup, or of a copy of store.db.
The backup is checked first, and the old store is renamed. Certificates and keys
that the folder lacks are restored. Stop dlmscad and batches before you do this.

Changes since the backup are recovered as far as they can be found: revocations
from the folder's crls, from --crl and from what is readable in the old store;
withdrawn and replaced tokens from the old store; certificates from --certs and,
with --salvage, from the old store. CRL numbers jump ahead, so that none repeats.
It then says what may still be missing.`,
		Example: `  dlmsca store restore pki-2026-03-01.zip --salvage --certs shift-42
  dlmsca --dir new-pki store restore pki-with-keys.zip --crl downloaded.crl`,
		Args: cli.Args(1, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if args[0] == "-" {
				return cli.Usagef("a backup cannot be read from standard input: name its file")
			}
			opts.CRLs, err = decodeEach(a, crls, crl.Decode)
			if err != nil {
				return err
			}
			opts.Certificates = a.certificatesIn(cmd.Context(), certs)
			restored, err := ca.Restore(cmd.Context(), a.Dir, args[0], opts)
			if err != nil {
				return err
			}
			return a.reportRestore(args[0], restored)
		},
	}
	cmd.Flags().StringArrayVar(&certs, "certs", nil, "recover the certificates in this `FOLDER` or bundle; may be repeated")
	cmd.Flags().StringArrayVar(&crls, "crl", nil, "recover the revocations in this published `FILE`; may be repeated")
	cmd.Flags().BoolVar(&opts.Salvage, "salvage", false, "recover the certificates and new accounts that are readable in the old store")
	a.JSONFlag(cmd)
	return cmd
}

func (a *app) reportRestore(path string, r *ca.Restored) error {
	defer a.Warn(r.Warnings...)
	if a.JSON {
		return a.PrintJSON(restoreReport{toStoreSummary(r.Backup), r.Aside, orEmpty(r.Files), r.Certificates, r.Revocations, r.Warnings})
	}
	a.Printf("restored %s: %v", path, toStoreSummary(r.Backup))
	a.Printf("recovered: certificates %d, revocations %d", r.Certificates, r.Revocations)
	if r.Files != nil {
		a.Printf("restored files: %s", strings.Join(r.Files, ", "))
	}
	if r.Aside != "" {
		a.Printf("the old store is now at %s", r.Aside)
	}
	return nil
}

// certificatesIn yields the certificates in files and in folders of any depth. In
// a folder, it skips reports, CSRs and keys, and warns of what it cannot read.
func (a *app) certificatesIn(ctx context.Context, paths []string) iter.Seq2[*cert.Certificate, error] {
	walker := walk.Walker[parsedFile]{Read: a.ReadFile, Kind: input.Certificate, Work: parseCertificates}
	return func(yield func(*cert.Certificate, error) bool) {
		for _, path := range paths {
			isFolder := walk.IsFolder(path)
			for file := range walker.Paths(ctx, path) {
				for _, err := range file.errs {
					if !isFolder || errors.Is(err, walk.ErrFolder) {
						yield(nil, err)
						return
					}
					a.Warn("left out " + err.Error())
				}
				for _, c := range file.certificates {
					if !yield(c, nil) {
						return
					}
				}
			}
		}
		if err := ctx.Err(); err != nil {
			yield(nil, err)
		}
	}
}

type parsedFile struct {
	certificates []*cert.Certificate
	errs         []error
}

func parseCertificates(file walk.File) parsedFile {
	parsed := parsedFile{errs: file.Errors}
	for _, object := range file.Objects {
		c, err := cert.Parse(object.DER)
		if err != nil {
			parsed.errs = append(parsed.errs, input.FileError(file.Path, err))
			continue
		}
		parsed.certificates = append(parsed.certificates, c)
	}
	return parsed
}
