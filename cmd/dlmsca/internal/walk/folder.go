package walk

import (
	"errors"
	"fmt"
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

// guessLimit is the size up to which a file of unknown type is read, to see
// whether it holds a certificate, CSR or CRL.
const guessLimit = 1 << 20

var knownExtensions = []string{".pem", ".der", ".crt", ".cer", ".cert", ".csr", ".req", ".p10", ".crl", ".p7b", ".p7c"}

var knownPEMHeader = regexp.MustCompile(`^\s*-----BEGIN (CERTIFICATE|NEW CERTIFICATE|X509|PKCS7)`)

// IsFolder reports whether a file argument, which may be "-", is a folder.
func IsFolder(path string) bool {
	info, err := os.Stat(path)
	return path != "-" && err == nil && info.IsDir()
}

// Files returns a file itself, or the visible files directly in a folder. It is for
// what must all be read, such as CRLs and trust anchors. A folder without files is
// an error: no CRLs would turn revocation checking off.
func Files(path string) (files []string, err error) {
	if !IsFolder(path) {
		return []string{path}, nil // any error is reported when the file is read
	}
	entries, err := os.ReadDir(path)
	for _, e := range entries {
		file := filepath.Join(path, e.Name())
		if info, err := os.Stat(file); !osfile.IsClutter(e.Name()) && (err != nil || osfile.IsFile(info)) {
			files = append(files, file)
		}
	}
	if err == nil && len(files) == 0 {
		err = errors.New("the folder holds no files")
	}
	return files, input.FileError(path, err)
}

// addPath adds one of the caller's paths.
func (p *producer[T]) addPath(path string) {
	info, err := os.Stat(path)
	switch {
	case path != "-" && err == nil && info.IsDir():
		p.addFolder(path)
	case path == "-" || err != nil || !osfile.IsFile(info):
		p.addPipe(path)
	case info.Size() > smallLimit:
		p.addLargeFile(path, false)
	default:
		p.add(info.Size(), p.Work, func() File { return read(path, input.BundleLimit, p.Kind) })
	}
}

// addFolder follows symbolic links to files but not to folders, so it cannot loop.
func (p *producer[T]) addFolder(dir string) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		p.addFile(p.Work, unreadable(dir, fmt.Errorf("%w: %w", ErrFolder, input.Cause(err))))
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		switch {
		case p.ctx.Err() != nil:
			return
		case strings.HasPrefix(entry.Name(), "."):
		case entry.IsDir():
			p.addFolder(path)
		default:
			p.addFolderEntry(path)
		}
	}
}

func (p *producer[T]) addFolderEntry(path string) {
	var size int64
	if info, err := os.Stat(path); err == nil {
		if !osfile.IsFile(info) { // reading a pipe might never end
			p.addFile(p.Work, File{Path: path, Skipped: true})
			return
		}
		size = info.Size()
	}
	if size > smallLimit && isRequired(path) {
		p.addLargeFile(path, true)
		return
	}
	p.add(min(size, guessLimit), p.Work, func() File {
		return skipIfOther(read(path, guessLimit, p.Kind))
	})
}

// skipIfOther marks a file of a folder as skipped if it holds nothing to check,
// unless it should have been readable.
func skipIfOther(file File) File {
	if len(file.Objects) > 0 {
		return file
	}
	last := len(file.Errors) - 1
	if _, isOther := errors.AsType[otherKindError](file.Errors[last]); !isOther && isRequired(file.Path) {
		return file
	}
	// Damaged blocks beside a key are still reported.
	return File{Path: file.Path, Errors: file.Errors[:last], Skipped: true}
}

// isRequired reports whether a file must be readable: if its name or its first
// line looks like that of a certificate, CSR or CRL, or if it cannot be opened to
// find out.
func isRequired(path string) bool {
	if slices.Contains(knownExtensions, strings.ToLower(filepath.Ext(path))) {
		return true
	}
	file, err := os.Open(path)
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist) // a dangling link holds nothing
	}
	defer file.Close()
	head, _ := io.ReadAll(io.LimitReader(input.NewTextReader(file), 256))
	return knownPEMHeader.Match(head)
}
