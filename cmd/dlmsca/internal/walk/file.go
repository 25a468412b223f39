package walk

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

// An otherKindError means that a file is readable, but holds nothing that is wanted.
type otherKindError struct{ error }

func (e otherKindError) Unwrap() error { return e.error }

var errOnlyKeys = hint.With(errors.New("this is a key, not a certificate, CSR or CRL"), "dlmsca inspect describes keys")

func unreadable(path string, err error) File {
	return File{Path: path, Errors: []error{input.FileError(path, err)}}
}

func read(path string, limit int64, kind input.Kind) File {
	data, err := input.ReadFile(path, nil, limit)
	if err != nil {
		return File{Path: path, Errors: []error{err}}
	}
	return Decode(path, data, kind)
}

// Decode finds the objects in a file's content: those of one kind, or with kind 0
// all but keys. If there are none, the last error says why.
func Decode(path string, data []byte, kind input.Kind) File {
	file := File{Path: path}
	for object, err := range wanted(path, decodeAll(data), kind) {
		file.add(object, err)
	}
	return file
}

func (f *File) add(object input.Object, err error) {
	if err != nil {
		f.Errors = append(f.Errors, err)
	} else {
		f.Objects = append(f.Objects, object)
	}
}

// contents are the objects of a file, and the errors between them.
type contents = iter.Seq2[input.Object, error]

// decodeAll decodes data in any format.
func decodeAll(data []byte) contents {
	return func(yield func(input.Object, error) bool) {
		objects, err := input.Decode(data)
		if err != nil && isPartlyDamaged(data) {
			decodeBlocks(bytes.NewReader(data))(yield)
			return
		}
		if err != nil {
			yield(input.Object{}, err)
		}
		for _, object := range objects {
			if !yield(object, nil) {
				return
			}
		}
	}
}

// isPartlyDamaged reports whether data is a PEM bundle with both readable and
// damaged blocks.
func isPartlyDamaged(data []byte) bool {
	var readable, damaged bool
	for _, err := range decodeBlocks(bytes.NewReader(data)) {
		readable = readable || err == nil
		damaged = damaged || err != nil
	}
	return readable && damaged
}

// decodeBlocks decodes a PEM bundle block by block, so that one damaged block
// does not hide the others.
func decodeBlocks(r io.Reader) contents {
	return func(yield func(input.Object, error) bool) {
		for block, err := range input.BlocksUpTo(r, input.BundleLimit) {
			if block.Err != nil {
				err = fmt.Errorf("line %d: %w", block.Line, block.Err)
			}
			if err != nil && !yield(input.Object{}, err) {
				return
			}
			for _, object := range block.Objects {
				if !yield(object, nil) {
					return
				}
			}
		}
	}
}

// wanted leaves out keys and objects of other kinds, and names the file in errors.
// If it yields no object, it ends with an error that says why.
func wanted(path string, all contents, kind input.Kind) contents {
	return func(yield func(input.Object, error) bool) {
		var other input.Kind
		var hasObject, hasError bool
		for object, err := range all {
			isKey := object.Kind == input.PrivateKey || object.Kind == input.PublicKey
			if err == nil && (isKey || kind != 0 && object.Kind != kind) {
				other = object.Kind
				continue
			}
			hasObject = hasObject || err == nil
			hasError = hasError || err != nil
			if !yield(object, input.FileError(path, err)) {
				return
			}
		}
		var err error
		switch {
		case hasObject, hasError && other == 0:
			return
		case other == 0:
			err = input.ErrUnknown
		case kind == 0:
			err = otherKindError{errOnlyKeys}
		default:
			err = otherKindError{input.WrongKind(other, kind)}
		}
		yield(input.Object{}, input.FileError(path, err))
	}
}
