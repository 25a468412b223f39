// Package walk finds the certificates, CSRs and CRLs in files, bundles and
// folders. A file that cannot be read is reported, and does not end the walk.
package walk

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

// A File is what the walk found at one path.
type File struct {
	Path    string
	Objects []input.Object // its certificates, CSRs and CRLs, not yet parsed
	// Errors say why the file, or some of its PEM blocks, could not be read.
	// Each names the file.
	Errors []error
	// Skipped marks a file in a folder that holds something else, such as a key.
	Skipped bool
}

// A ReadFunc reads a file of at most limit bytes. The path may be "-".
type ReadFunc func(path string, limit int64) ([]byte, error)

// GuessLimit is the size up to which a file of unknown type is read, to see
// whether it holds a certificate, CSR or CRL.
const GuessLimit = 1 << 20

var knownExtensions = []string{".pem", ".der", ".crt", ".cer", ".cert", ".csr", ".req", ".p10", ".crl", ".p7b", ".p7c"}

var knownPEMHeader = regexp.MustCompile(`^\s*-----BEGIN (CERTIFICATE|NEW CERTIFICATE|X509|PKCS7)`)

// HasKnownExtension reports whether a file is named like a certificate, CSR or CRL.
func HasKnownExtension(path string) bool {
	return slices.Contains(knownExtensions, strings.ToLower(filepath.Ext(path)))
}

// Path calls visit for a file, or for each file in a folder and its subfolders,
// in the order of their names. A folder with nothing to check is visited with an
// error, so that a wrong path cannot pass. Path itself fails only if ctx ends.
func Path(ctx context.Context, path string, read ReadFunc, visit func(File)) error {
	w := walker{read: read, visit: visit}
	info, err := os.Stat(path)
	if path == "-" || err != nil || !info.IsDir() {
		w.emit(ctx, w.readFile(path, input.BundleLimit))
		return ctx.Err()
	}
	w.walkFolder(ctx, path)
	if !w.foundAny {
		w.emit(ctx, unreadable(path, errors.New("the folder holds no certificate, CSR or CRL")))
	}
	return ctx.Err()
}

type walker struct {
	read     ReadFunc
	visit    func(File)
	foundAny bool // some file had an object or an error
}

func (w *walker) emit(ctx context.Context, file File) {
	if ctx.Err() != nil {
		return // an interrupted read says nothing about the file
	}
	if len(file.Objects) > 0 || len(file.Errors) > 0 {
		w.foundAny = true
	}
	w.visit(file)
}

// walkFolder follows symbolic links to files but not to folders, so it cannot loop.
func (w *walker) walkFolder(ctx context.Context, dir string) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		w.emit(ctx, unreadable(dir, err))
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		switch {
		case ctx.Err() != nil:
			return
		case strings.HasPrefix(entry.Name(), "."):
		case entry.IsDir():
			w.walkFolder(ctx, path)
		default:
			w.emit(ctx, w.readFolderEntry(path))
		}
	}
}

// readFolderEntry requires a file to be readable if its name or its first line
// looks like that of a certificate, CSR or CRL. Any other file is tried if it is
// small, and skipped if it holds something else.
func (w *walker) readFolderEntry(path string) File {
	skipped := File{Path: path, Skipped: true}
	if info, err := os.Stat(path); err == nil && !osfile.IsFile(info) {
		return skipped // reading a pipe might never end
	}
	required := HasKnownExtension(path) || mayHaveKnownHeader(path)
	limit := int64(GuessLimit)
	if required {
		limit = input.BundleLimit
	}
	file := w.readFile(path, limit)
	if len(file.Objects) > 0 {
		return file
	}
	if required && !errors.Is(errors.Join(file.Errors...), errOnlyKeys) {
		return file
	}
	// Damaged blocks beside a key are still reported.
	skipped.Errors = file.Errors[:len(file.Errors)-1]
	return skipped
}

// mayHaveKnownHeader reports whether a file begins with knownPEMHeader, or
// cannot be opened to find out.
func mayHaveKnownHeader(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist) // a dangling link holds nothing
	}
	defer file.Close()
	head, _ := io.ReadAll(io.LimitReader(input.NewTextReader(file), 256))
	return knownPEMHeader.Match(head)
}
