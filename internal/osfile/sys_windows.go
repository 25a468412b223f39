package osfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/windows"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// retryTimeout is long enough to wait for a virus scanner or the indexer, which open
// every new file for a moment, and for a web server that is sending a CRL.
const retryTimeout = 5 * time.Second

const shareAll = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE

// CheckName refuses a path at which Windows cannot make a file or a folder.
func CheckName(path string) error {
	for name := range strings.SplitSeq(filepath.ToSlash(path[len(filepath.VolumeName(path)):]), "/") {
		if err := checkWindowsName(name); err != nil {
			return err
		}
	}
	return nil
}

// CheckReplaceable refuses a file that Windows would not let another replace,
// such as a report that is open in Excel.
func CheckReplaceable(path string) error {
	if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o200 == 0 {
		return hint.With(errors.New("it is read-only"), "choose another name, or clear the read-only attribute with attrib -r")
	}
	err := retryWhile(func() error {
		h, err := open(path, windows.DELETE)
		if err == nil {
			_ = windows.CloseHandle(h) // nothing was written
		}
		return err
	}, isSharingViolation)
	if !isSharingViolation(err) {
		return nil // the rename reports any other problem
	}
	return inUseError{err}
}

// Change runs a step that renames or removes files, and waits for programs that
// have them open. Windows may report that as "access denied".
func Change(step func() error) error {
	inUse := func(err error) bool { return isSharingViolation(err) || errors.Is(err, windows.ERROR_ACCESS_DENIED) }
	err := retryWhile(step, inUse)
	if inUse(err) {
		return inUseError{err}
	}
	return err
}

// Open opens an existing file, and waits for a program that has it open exclusively.
// A process that is replacing the file does so for a moment.
func Open(path string, flag int) (f *os.File, err error) {
	err = retryWhile(func() error {
		f, err = os.OpenFile(path, flag, 0)
		return err
	}, isSharingViolation)
	return f, openError(path, err)
}

// OpenMovable is [Open] for a file that will be renamed while it is open, which
// package os does not allow. The flag is O_RDONLY or O_RDWR.
func OpenMovable(path string, flag int) (*os.File, error) {
	access := uint32(windows.GENERIC_READ)
	if flag == os.O_RDWR {
		access |= windows.GENERIC_WRITE
	}
	var h windows.Handle
	err := retryWhile(func() (err error) {
		h, err = open(path, access)
		return err
	}, isSharingViolation)
	if err != nil {
		return nil, openError(path, &fs.PathError{Op: "open", Path: path, Err: err})
	}
	return os.NewFile(uintptr(h), path), nil
}

func open(path string, access uint32) (windows.Handle, error) {
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return 0, err
	}
	return windows.CreateFile(name, access, shareAll, nil, windows.OPEN_EXISTING, windows.FILE_ATTRIBUTE_NORMAL, 0)
}

func openError(path string, err error) error {
	if isSharingViolation(err) {
		return &fs.PathError{Op: "open", Path: path, Err: inUseError{err}}
	}
	if errors.Is(err, windows.ERROR_INVALID_NAME) {
		cause := CheckName(path)
		if cause == nil {
			cause = errors.Unwrap(err)
		}
		return &fs.PathError{Op: "open", Path: path, Err: cause}
	}
	return err
}

func isSharingViolation(err error) bool { return errors.Is(err, windows.ERROR_SHARING_VIOLATION) }

// retryWhile repeats a step for as long as its error says that the file is in use,
// up to retryTimeout.
func retryWhile(step func() error, inUse func(error) bool) error {
	deadline := time.Now().Add(retryTimeout)
	for wait := time.Millisecond; ; wait = min(2*wait, 50*time.Millisecond) {
		if err := step(); !inUse(err) || time.Now().After(deadline) {
			return err
		}
		time.Sleep(wait)
	}
}

// An inUseError matches the system's error, but does not unwrap to it: callers strip
// a [fs.PathError] down to its cause, and would lose this message.
type inUseError struct{ cause error }

func (e inUseError) Error() string {
	if isSharingViolation(e.cause) {
		return "another program has it open"
	}
	return "another program has it open, or this account may not change it"
}

func (e inUseError) Is(target error) bool { return errors.Is(e.cause, target) }

func (inUseError) Hint() string { return "close it there, and try again" }
