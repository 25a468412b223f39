package batch

import (
	"archive/zip"
	"bytes"
	"cmp"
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

// A member is a file of a folder or an archive.
type member struct {
	name string
	open func() (r io.ReadCloser, size int64, err error)
}

var errNotRegular = errors.New("this is not a regular file")

// listFolder lists a folder's tree by name, before the batch writes anything
// that might land in it.
func listFolder(dir string) (iter.Seq[member], error) {
	var paths []string
	root := dir + string(filepath.Separator) // which makes WalkDir follow dir if it is a link
	err := filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return input.FileError(path, err)
		case len(paths) > maxRows:
			return fmt.Errorf("%s: there are more than %d files: split the batch", dir, maxRows)
		case path != root && osfile.IsClutter(d.Name()) && d.IsDir():
			return fs.SkipDir
		case !d.IsDir() && !osfile.IsClutter(d.Name()):
			paths = append(paths, path)
		}
		return nil
	})
	return func(yield func(member) bool) {
		for _, path := range paths {
			if !yield(member{path, func() (io.ReadCloser, int64, error) { return openRegular(path) }}) {
				return
			}
		}
	}, err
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
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // which saves package os four system calls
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

func memberRows(members iter.Seq[member]) rows {
	return func(yield func(Row, error) bool) {
		for m := range members {
			if !m.yieldRows(yield) {
				return
			}
		}
	}
}

// yieldRows yields a row for each request in the file, and at least one, so
// that the report accounts for every file.
func (m member) yieldRows(yield func(Row, error) bool) bool {
	fail := func(err error, skip bool) bool { return yield(Row{Source: m.name, Err: err, skipped: skip}, nil) }
	if isTableName(m.name) {
		return fail(hint.With(errors.New("this is a table"), "to use its system titles and templates, name it as the input"), true)
	}
	if isArchiveName(m.name) { // lest its meters go without certificates unnoticed
		return fail(hint.With(errors.New("this is an archive, and an archive inside a folder or another archive is not read"),
			"unpack it in its place and remove it, or name a ZIP archive as the input"), false)
	}
	r, size, err := m.open()
	if err != nil {
		return fail(err, errors.Is(err, errNotRegular) && !m.named(anyObject))
	}
	defer r.Close()
	data, err := input.ReadAll(io.LimitReader(r, fileLimit), min(size, fileLimit), fileLimit)
	if err != nil {
		return fail(input.Cause(err), false)
	}

	objects, err := input.Decode(data)
	var found rows
	requests := slices.DeleteFunc(slices.Clone(objects), func(o input.Object) bool { return o.Kind != input.Request })
	switch {
	case errors.Is(err, input.ErrUnknown):
		_, err = input.All(data, input.Request) // in the words of a request
		return fail(err, !m.named(anyObject))
	case size > fileLimit, err != nil && bytes.Count(data, []byte("BEGIN ")) > 1:
		found = bundleRows(m.name, io.MultiReader(bytes.NewReader(data), r))
	case err != nil:
		return fail(err, false)
	case len(requests) == 0:
		return fail(input.WrongKind(objects[0].Kind, input.Request), !m.named(requestOnly))
	default:
		found = requestRows(m.name, requests)
	}
	return m.yieldFound(found, yield)
}

// yieldFound treats a large file like a small one: what is not a request in
// it, such as all of an earlier run's bundle, is one row at most.
func (m member) yieldFound(found rows, yield func(Row, error) bool) bool {
	var other error
	alone := true
	for row, err := range found {
		if err != nil {
			return yield(Row{Source: m.name, Err: errors.Unwrap(err)}, nil)
		}
		if row.otherKind {
			other = cmp.Or(other, row.Err)
			continue
		}
		alone = false
		if !yield(row, nil) {
			return false
		}
	}
	if !alone || other == nil {
		return true
	}
	return yield(Row{Source: m.name, Err: other, skipped: !m.named(requestOnly)}, nil)
}

// A file with such a name that holds no request is a failure. Any other, such
// as a key or a delivery note, is skipped.
var (
	requestOnly = []string{".csr", ".req", ".p10", ".pkcs10"}
	anyObject   = append([]string{".pem", ".der", ".hex", ".b64", ".bin"}, requestOnly...)
)

func isArchiveName(name string) bool {
	ext := filepath.Ext(strings.TrimSuffix(strings.ToLower(name), ".gz"))
	return slices.Contains([]string{".zip", ".7z", ".rar", ".tar", ".tgz"}, ext)
}

func (m member) named(extensions []string) bool {
	name := strings.ToLower(filepath.Base(m.name))
	ext := filepath.Ext(name)
	return slices.Contains(extensions, ext) || slices.Contains(extensions, filepath.Ext(strings.TrimSuffix(name, ext))) // a.csr.pem
}
