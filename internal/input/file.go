package input

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/dlmsca/dlmsca/internal/osfile"
)

// Name returns the name to use in messages for a file argument.
func Name(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}

// ReadFile returns a file of at most limit bytes, or stdin if path is "-".
// Its errors begin with the file's name, and match [fs.ErrNotExist] and similar errors.
func ReadFile(path string, stdin io.Reader, limit int64) ([]byte, error) {
	data, err := readFile(path, stdin, limit)
	return data, FileError(path, err)
}

// FileError puts a file's name before err, in place of the system call that
// package os names. It returns nil if err is nil.
func FileError(path string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", Name(path), Cause(err))
}

// Cause strips the system call and the path from an error of package os.
func Cause(err error) error {
	if pathErr, ok := err.(*fs.PathError); ok { //nolint:errorlint // a wrapper has more to say, which must stay
		return pathErr.Err
	}
	return err
}

func readFile(path string, stdin io.Reader, limit int64) ([]byte, error) {
	if path == "-" && stdin != nil {
		return ReadAll(stdin, 0, limit)
	}
	f, size, err := open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return ReadAll(f, size, limit)
}

// open returns a file, and its size if it is a regular one.
func open(path string) (*os.File, int64, error) {
	f, err := osfile.Open(path, os.O_RDONLY)
	if err != nil {
		return nil, 0, err
	}
	info, err := f.Stat()
	switch {
	case err == nil && info.IsDir():
		err = errors.New("this is a folder, not a file")
	case err == nil && osfile.IsFile(info):
		return f, info.Size(), nil
	case err == nil:
		return f, 0, nil
	}
	_ = f.Close() // nothing was written
	return nil, 0, err
}

// ReadAll reads at most limit bytes from r, which claims to hold size (0 if
// that is not known).
func ReadAll(r io.Reader, size, limit int64) ([]byte, error) {
	// The pieces are joined only at the end. One growing buffer would make an
	// endless pipe cost several times the limit before it is refused.
	const minPiece, maxPiece = 512, 4 << 20
	var pieces [][]byte
	next := max(size, 0) + minPiece
	for total := int64(0); size <= limit && total <= limit; next = min(total, maxPiece) {
		piece := make([]byte, min(next, limit+1-total))
		n, err := readFull(r, piece)
		pieces = append(pieces, piece[:n])
		total += int64(n)
		switch {
		case err == nil || total > limit:
		case err != io.EOF: //nolint:errorlint // a reader returns io.EOF itself, never wrapped
			return nil, err
		case len(pieces) == 1:
			return pieces[0], nil
		default:
			return bytes.Join(pieces, nil), nil
		}
	}
	return nil, fmt.Errorf("the file is larger than the limit of %s", Size(limit))
}

// readFull is [io.ReadFull], except that it leaves [io.ErrUnexpectedEOF] to mean
// what r means by it, such as a ZIP entry that is cut short.
func readFull(r io.Reader, buf []byte) (n int, err error) {
	for n < len(buf) && err == nil {
		var more int
		more, err = r.Read(buf[n:])
		n += more
	}
	return n, err
}

// Size formats a size in bytes the way the manual does, such as "64 KiB".
func Size(n int64) string {
	switch {
	case n%(1<<20) == 0:
		return fmt.Sprintf("%d MiB", n>>20)
	case n%(1<<10) == 0:
		return fmt.Sprintf("%d KiB", n>>10)
	}
	return fmt.Sprintf("%d bytes", n)
}
