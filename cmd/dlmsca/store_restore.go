package main

import (
	"errors"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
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
			opts.Certificates = a.certificatesIn(certs)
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

// certificatesIn yields the certificates in files and in folders of any depth.
func (a *app) certificatesIn(paths []string) iter.Seq2[*cert.Certificate, error] {
	return func(yield func(*cert.Certificate, error) bool) {
		errStopped := errors.New("stopped")
		each := func(found []*cert.Certificate, err error) error {
			for _, c := range found {
				if !yield(c, nil) {
					return errStopped
				}
			}
			return err
		}
		for _, path := range paths {
			var err error
			if info, errStat := os.Stat(path); errStat == nil && info.IsDir() {
				err = a.walkCertificates(path, each)
			} else {
				err = each(a.readCertificates(path))
			}
			if err != nil {
				if !errors.Is(err, errStopped) {
					yield(nil, err)
				}
				return
			}
		}
	}
}

// walkCertificates calls each with the certificates of every file below dir. It
// skips reports, CSRs and keys, and warns of a certificate that it cannot read.
func (a *app) walkCertificates(dir string, each func([]*cert.Certificate, error) error) error {
	return fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, err error) error {
		path := filepath.Join(dir, filepath.FromSlash(name))
		if err != nil {
			return input.FileError(path, err)
		}
		if info, err := os.Stat(path); err == nil && !osfile.IsFile(info) {
			return nil
		}
		expected := walk.HasKnownExtension(path)
		limit := int64(walk.GuessLimit)
		if expected {
			limit = input.BundleLimit
		}
		objects, err := decodeFile(a, path, limit, input.Decode)
		var found []*cert.Certificate
		for _, object := range objects {
			if object.Kind != input.Certificate {
				continue
			}
			if c, errParse := cert.Parse(object.DER); errParse == nil {
				found = append(found, c)
			} else {
				err = input.FileError(path, errParse)
			}
		}
		if err != nil && expected {
			a.Warn("left out " + err.Error())
		}
		return each(found, nil)
	})
}
