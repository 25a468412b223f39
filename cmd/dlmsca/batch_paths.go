package main

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

// checkPaths refuses outputs that are missing, or that clash.
func (b *batchRun) checkPaths() error {
	streams := 0
	for _, wanted := range []bool{b.out == "-", b.report == "-", b.JSON} {
		if wanted {
			streams++
		}
	}
	switch {
	case b.out == "" && !b.opts.DryRun:
		return cli.Usagef("say where the certificates go: --out FOLDER or --out FILE.pem")
	case streams > 1:
		return cli.Usagef(`only one of "--out -", "--report -" and --json can use standard output`)
	case hasExtension(b.out, ".zip", ".der", ".p7b", ".p12", ".csv", ".xlsx", ".txt") && !isFolder(b.out):
		return cli.Usagef("--out %s: a batch writes a folder, or a bundle whose name ends in .pem", b.out)
	case hasExtension(b.report, ".xlsx", ".xls", ".json"):
		return cli.Usagef("--report %s: the report is a CSV file", b.report)
	case isBundle(b.out) && samePath(b.out, b.input), samePath(b.report, b.input):
		return cli.Usagef("%s is the input, and would be overwritten", b.input)
	case samePath(b.out, b.report):
		return cli.Usagef("--out and --report both name %s", b.out)
	case b.out != "-" && isFolder(b.out):
		if err := ca.CheckOverwrite(b.Dir, b.out); err != nil {
			return err
		}
	}
	for _, path := range []string{b.out, b.report} {
		if holdsBatchInput(path) {
			return errProtected(path, "a batch's input")
		}
	}
	return nil
}

// holdsBatchInput reports whether a file is a manifest, or begins with a CSR. Such
// a file must not be overwritten: a meter that has been shipped cannot create its CSR again.
func holdsBatchInput(path string) bool {
	if info, err := os.Stat(path); toStdout(path) || err != nil || !osfile.IsFile(info) {
		return false
	}
	manifest, err := batch.Open(path)
	if err != nil {
		return false
	}
	defer manifest.Close()
	for row, err := range manifest.Rows() {
		// A table with a manifest's header counts even if its first row is invalid.
		if row.Request != nil || hasExtension(path, ".csv", ".tsv") {
			return true
		}
		if err != nil || row.Number > 1 { // the first object may be the CSR's private key
			break
		}
	}
	return false
}

func hasExtension(path string, extensions ...string) bool {
	return slices.Contains(extensions, strings.ToLower(filepath.Ext(path)))
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// isBundle reports whether --out means one file and not a folder. If the path
// does not exist yet, its extension decides.
func isBundle(out string) bool {
	if info, err := os.Stat(out); err == nil && out != "-" {
		return !info.IsDir()
	}
	return out == "-" || hasExtension(out, ".pem", ".crt", ".cer")
}

// samePath reports whether two paths name one file, which need not exist yet.
func samePath(a, b string) bool {
	if toStdout(a) || toStdout(b) {
		return false
	}
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	if errA == nil && errB == nil {
		return os.SameFile(infoA, infoB) && infoA.Mode()&os.ModeDevice == 0
	}
	a, errA = filepath.Abs(a)
	b, errB = filepath.Abs(b)
	between, err := filepath.Rel(a, b) // which ignores case on Windows
	return cmp.Or(errA, errB, err) == nil && between == "."
}
