package personalise

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

const journalHeader = "# dlmsca: certificates of an unfinished replacement. Delete this file to replace them again."

// maxJournal leaves room for ten attempts at three certificates for each of
// maxMeters meters.
const maxJournal = 128 << 20

// A journal lists the certificates that a replacement has issued, so that a rerun
// keeps them. Neither the meter nor the CA can tell which run a certificate is
// from. A nil journal records nothing.
type journal struct {
	path    string
	earlier map[string]bool // the lines of earlier runs

	mu   sync.Mutex
	file *os.File // nil until the first record
}

// readJournal reads the file if there is one.
func readJournal(path string) (*journal, error) {
	j := &journal{path: path, earlier: map[string]bool{}}
	data, err := input.ReadFile(path, nil, maxJournal)
	if errors.Is(err, fs.ErrNotExist) {
		return j, nil
	}
	if err != nil {
		return nil, err
	}
	text, err := input.Text(data)
	if err != nil || !strings.HasPrefix(text, journalHeader) {
		return nil, hint.With(fmt.Errorf("%s: it is not the record of an unfinished replacement", path), "move it away; without it, every meter to be replaced gets new keys")
	}
	for line := range strings.Lines(text) {
		j.earlier[strings.TrimSpace(line)] = true
	}
	return j, nil
}

// has reports whether an earlier run issued the certificate.
func (j *journal) has(serial cert.Serial) bool { return j != nil && j.earlier[serial.String()] }

// record returns once the serial is on disk.
func (j *journal) record(serial cert.Serial) error {
	if j == nil {
		return nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.file == nil {
		err := durable.WriteNew(j.path, []byte(journalHeader), 0o644)
		if err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		j.file, err = os.OpenFile(j.path, os.O_WRONLY|os.O_APPEND, 0)
		if err != nil {
			return err
		}
	}
	// The line break comes first, so that a half-written line cannot corrupt the next one.
	if _, err := fmt.Fprintf(j.file, "\n%v", serial); err != nil {
		return err
	}
	return j.file.Sync()
}

// close deletes the file if the replacement is finished.
func (j *journal) close(finished bool) error {
	if j == nil {
		return nil
	}
	if j.file != nil {
		_ = j.file.Close() // every record was synced
	}
	if !finished {
		return nil
	}
	if err := durable.Remove(j.path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
