package batch

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"iter"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

// A member is a file of a folder or an archive.
type member struct {
	name string
	open func() (r io.ReadCloser, size int64, err error)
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

// yieldRows yields a row for each CSR in the file, and at least one, so
// that the report accounts for every file.
func (m member) yieldRows(yield func(Row, error) bool) bool {
	fail := func(err error, skip bool) bool { return yield(Row{Source: m.name, Err: err, skipped: skip}, nil) }
	if isTableName(m.name) {
		return fail(hint.With(errors.New("this is a table"), "to use its system titles and templates, name it as the input"), true)
	}
	if isArchiveName(m.name) { // skipping it would leave its meters without certificates, unnoticed
		return fail(hint.With(errors.New("this is an archive, and an archive inside a folder or another archive is not read"),
			"unpack it in its place and remove it, or name a ZIP archive as the input"), false)
	}
	r, size, err := m.open()
	if err != nil {
		return fail(err, errors.Is(err, errNotRegular) && !m.hasExtension(objectExtensions))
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
		_, err = input.All(data, input.Request) // for an error that says a CSR was expected
		return fail(err, !m.hasExtension(objectExtensions))
	case size > fileLimit, err != nil && bytes.Count(data, []byte("BEGIN ")) > 1:
		found = bundleRows(m.name, io.MultiReader(bytes.NewReader(data), r))
	case err != nil:
		return fail(err, false)
	case len(requests) == 0:
		return fail(input.WrongKind(objects[0].Kind, input.Request), !m.hasExtension(csrExtensions))
	default:
		found = requestRows(m.name, requests)
	}
	return m.yieldFound(found, yield)
}

// yieldFound yields the rows found in a file. Objects that are not CSRs, such as the
// certificates of an earlier run's bundle, give one row in all, and only if the file
// has no other row. So a large file is reported like a small one.
func (m member) yieldFound(found rows, yield func(Row, error) bool) bool {
	var other error
	onlyOtherKinds := true
	for row, err := range found {
		if err != nil {
			return yield(Row{Source: m.name, Err: errors.Unwrap(err)}, nil)
		}
		if row.otherKind {
			other = cmp.Or(other, row.Err)
			continue
		}
		onlyOtherKinds = false
		if !yield(row, nil) {
			return false
		}
	}
	if !onlyOtherKinds || other == nil {
		return true
	}
	return yield(Row{Source: m.name, Err: other, skipped: !m.hasExtension(csrExtensions)}, nil)
}

// A file without a CSR is skipped, unless its extension promises one. It fails if
// it holds another object and has one of csrExtensions, or if it holds nothing
// recognisable and has one of objectExtensions.
var (
	csrExtensions    = []string{".csr", ".req", ".p10", ".pkcs10"}
	objectExtensions = append([]string{".pem", ".der", ".hex", ".b64", ".bin"}, csrExtensions...)
)

func isArchiveName(name string) bool {
	ext := filepath.Ext(strings.TrimSuffix(strings.ToLower(name), ".gz"))
	return slices.Contains([]string{".zip", ".7z", ".rar", ".tar", ".tgz"}, ext)
}

func (m member) hasExtension(extensions []string) bool {
	name := strings.ToLower(filepath.Base(m.name))
	ext := filepath.Ext(name)
	return slices.Contains(extensions, ext) || slices.Contains(extensions, filepath.Ext(strings.TrimSuffix(name, ext))) // a.csr.pem
}
