package batch

import (
	"archive/zip"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

var errNotRegular = errors.New("this is not a regular file")

// listFolder lists a folder's tree by name, before the batch writes anything
// there.
func listFolder(dir string) (iter.Seq[member], error) {
	var files []listedPath
	root := dir + string(filepath.Separator) // the separator makes WalkDir follow dir if it is a link
	err := filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return input.FileError(path, err)
		case len(files) > maxRows:
			return fmt.Errorf("%s: there are more than %d files: split the batch", dir, maxRows)
		case path != root && osfile.IsClutter(d.Name()) && d.IsDir():
			return fs.SkipDir
		case !d.IsDir() && !osfile.IsClutter(d.Name()):
			files = append(files, listedPath{path, d.Type().IsRegular()})
		}
		return nil
	})
	return func(yield func(member) bool) {
		for i := range files {
			if !yield(member{files[i].path, files[i].open}) {
				return
			}
		}
	}, err
}

// A listedPath is an entry of a folder that is not itself a folder.
type listedPath struct {
	path      string
	isRegular bool // and so not a link
}

func (l *listedPath) open() (io.ReadCloser, int64, error) {
	if l.isRegular {
		return openListed(l.path)
	}
	return openRegular(l.path)
}

// openRegular refuses a pipe or a device, on which the batch would hang.
func openRegular(path string) (io.ReadCloser, int64, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, 0, input.Cause(err)
	}
	if !osfile.IsFile(info) {
		return nil, 0, errNotRegular
	}
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // O_NONBLOCK saves package os four system calls
	return f, info.Size(), input.Cause(err)
}

func readRegular(path string) ([]byte, error) {
	f, size, err := openRegular(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := input.ReadAll(f, size, fileLimit)
	return data, input.Cause(err)
}

// listArchive lists an archive in its own order. Nothing is unpacked to disk.
func listArchive(name string, archive *zip.Reader) iter.Seq[member] {
	return func(yield func(member) bool) {
		for _, f := range archive.File {
			path := strings.ReplaceAll(f.Name, `\`, "/")
			if strings.HasSuffix(path, "/") || slices.ContainsFunc(strings.Split(path, "/"), osfile.IsClutter) {
				continue
			}
			open := func() (io.ReadCloser, int64, error) {
				const encrypted = 1
				if f.Flags&encrypted != 0 {
					return nil, 0, hint.With(errors.New("the file has a password"), "unpack the archive and name the folder")
				}
				r, err := f.Open()
				return r, f.FileInfo().Size(), err
			}
			if !yield(member{name + "/" + path, open}) {
				return
			}
		}
	}
}
