package walk

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

var errOnlyKeys = hint.With(errors.New("this is a key, not a certificate, CSR or CRL"), "dlmsca inspect describes keys")

func unreadable(path string, err error) File {
	return File{Path: path, Errors: []error{input.FileError(path, err)}}
}

// readFile decodes one file. If the result has no objects, its last error says why.
func (w *walker) readFile(path string, limit int64) File {
	data, err := w.read(path, limit)
	if err != nil {
		return File{Path: path, Errors: []error{err}}
	}
	file := File{Path: path}
	file.Objects, err = input.Decode(data)
	if err != nil {
		file = decodeBlocks(path, data)
		if len(file.Objects) == 0 || len(file.Errors) == 0 { // it is not a partly damaged bundle
			return unreadable(path, err)
		}
	}
	file.Objects = slices.DeleteFunc(file.Objects, isKey)
	if len(file.Objects) == 0 {
		file.Errors = append(file.Errors, input.FileError(path, errOnlyKeys))
	}
	return file
}

// decodeBlocks decodes a PEM bundle block by block, so that one damaged block
// does not hide the others.
func decodeBlocks(path string, data []byte) File {
	file := File{Path: path}
	for block, err := range input.Blocks(bytes.NewReader(data)) {
		file.Objects = append(file.Objects, block.Objects...)
		if block.Err != nil {
			err = fmt.Errorf("line %d: %w", block.Line, block.Err)
		}
		if err != nil {
			file.Errors = append(file.Errors, input.FileError(path, err))
		}
	}
	return file
}

func isKey(o input.Object) bool { return o.Kind == input.PrivateKey || o.Kind == input.PublicKey }
