package input

import (
	"archive/zip"
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/dlmsca/dlmsca/internal/hint"
)

const (
	headSize = 256 << 10

	// pipedZipLimit limits a ZIP that must be held in memory, because its
	// index is at the end and a pipe cannot seek.
	pipedZipLimit = 64 << 20
)

// A Stream is an open file that may be too large to read whole.
type Stream struct {
	*bufio.Reader
	Head []byte // the first bytes, as they are in the file

	file  *os.File // nil for standard input
	size  int64    // of a regular file, else 0
	piped int64    // the size of an archive that came through a pipe
}

// Open opens a file, or stdin if path is "-". Its errors name the file.
func Open(path string, stdin io.Reader) (*Stream, error) {
	s := &Stream{}
	r := stdin
	if path != "-" || stdin == nil {
		var err error
		if s.file, s.size, err = open(path); err != nil {
			return nil, FileError(path, err)
		}
		r = s.file
	}
	s.Reader = bufio.NewReaderSize(r, headSize)
	head, err := s.Peek(headSize)
	if len(head) == 0 && errors.Is(err, io.EOF) {
		err = errEmpty
	}
	if err != nil && !errors.Is(err, io.EOF) {
		_ = s.Close() // nothing was written
		return nil, FileError(path, err)
	}
	s.Head = bytes.Clone(head)
	return s, nil
}

// Regular reports whether the stream is a file that can be opened again.
func (s *Stream) Regular() bool { return s.size > 0 }

// Size returns the size of a regular file, or of an archive that [Stream.Zip] has read.
func (s *Stream) Size() int64 { return max(s.size, s.piped) }

// IsZip reports whether the stream is a ZIP archive, as a workbook is too.
func (s *Stream) IsZip() bool {
	return bytes.HasPrefix(s.Head, []byte("PK\x03\x04")) || bytes.HasPrefix(s.Head, []byte("PK\x05\x06"))
}

// Zip reads the stream as an archive. Use the names in it only in messages:
// as paths they could point anywhere.
func (s *Stream) Zip() (*zip.Reader, error) {
	at := io.ReaderAt(s.file)
	size := s.size
	if !s.Regular() {
		data, err := ReadAll(s, 0, pipedZipLimit)
		if err != nil {
			return nil, hint.With(err, "name the file instead of piping it")
		}
		at = bytes.NewReader(data)
		size = int64(len(data))
		s.piped = size
	}
	archive, err := zip.NewReader(at, size)
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return nil, hint.With(fmt.Errorf("the file is damaged or cut short (%w)", err), copyAgain)
	}
	return archive, nil
}

// Close closes the file.
func (s *Stream) Close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}
