package link

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

// A terminal is the master side of a pseudo-terminal. It keeps the other side
// open too, or reading would fail whenever no client has it.
type terminal struct {
	*os.File
	slave int
}

func openTerminal() (serialStream, string, error) {
	master, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, "", fmt.Errorf("creating a pseudo-terminal: %w", err)
	}
	t := &terminal{File: os.NewFile(uintptr(master), "/dev/ptmx"), slave: -1}
	number, err := unix.IoctlGetUint32(master, unix.TIOCGPTN)
	name := fmt.Sprintf("/dev/pts/%d", number)
	if err == nil {
		err = unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0)
	}
	if err == nil {
		t.slave, err = unix.Open(name, unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	}
	if err == nil {
		_, err = term.MakeRaw(t.slave)
	}
	if err != nil {
		_ = t.Close()
		return nil, "", fmt.Errorf("creating a pseudo-terminal: %w", err)
	}
	return t, name, nil
}

// Read also clears the exclusive mode that a serial client sets. A real port
// leaves that mode at its last close; this one is never closed, and would stay
// locked after a client had been killed.
func (t *terminal) Read(p []byte) (int, error) {
	n, err := t.File.Read(p)
	if err == nil {
		_ = unix.IoctlSetInt(t.slave, unix.TIOCNXCL, 0)
	}
	return n, err
}

// A pseudo-terminal has no baud rate, and sends at once.
func (*terminal) drain()            {}
func (*terminal) setBaud(int) error { return nil }

func (t *terminal) Close() error {
	return errors.Join(t.File.Close(), unix.Close(t.slave))
}
