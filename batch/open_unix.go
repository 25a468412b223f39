//go:build unix

package batch

import (
	"errors"
	"io"
	"syscall"
)

// openListed is openRegular for a path that the folder's listing showed as a regular file.
// Reading a small file then takes four system calls, where package os needs six.
func openListed(path string) (io.ReadCloser, int64, error) {
	// The flags keep open harmless if the file has been replaced by a pipe or a terminal.
	fd, err := syscall.Open(path, syscall.O_RDONLY|syscall.O_CLOEXEC|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return openRegular(path)
	}
	var info syscall.Stat_t
	err = syscall.Fstat(fd, &info)
	if err != nil || info.Mode&syscall.S_IFMT != syscall.S_IFREG {
		_ = syscall.Close(fd) // nothing was written
		return openRegular(path)
	}
	return &listedFile{fd: fd, unread: info.Size}, info.Size, nil
}

// A listedFile is an open regular file.
type listedFile struct {
	fd     int
	unread int64 // by the size that the file had when it was opened
}

func (f *listedFile) Read(p []byte) (int, error) {
	n, err := syscall.Read(f.fd, p)
	for errors.Is(err, syscall.EINTR) {
		n, err = syscall.Read(f.fd, p)
	}
	if err != nil {
		return 0, err
	}
	f.unread -= int64(n)
	// A short read that ends exactly at the file's size needs no further read to confirm the end.
	if n < len(p) && (n == 0 || f.unread == 0) {
		return n, io.EOF
	}
	return n, nil
}

func (f *listedFile) Close() error { return syscall.Close(f.fd) }
