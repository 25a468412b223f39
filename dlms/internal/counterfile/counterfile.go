// Package counterfile keeps named 64-bit counters in a text file that survives a
// crash, and that several processes may share.
//
// The file's first line gives its kind and the version of the format. Each further
// line is a name, a space and a value, in the order of the names. The last line is
// "check" and the CRC-32 of the lines before it.
package counterfile

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

const version = "1"

// MaxSize is the limit of a file, in bytes.
const MaxSize = 64 << 20

// The reasons why a file cannot be used.
var (
	ErrDamaged = errors.New("the file is damaged")
	ErrFull    = fmt.Errorf("the file would exceed its limit of %s", input.Size(MaxSize))
)

// Counters are the values of a file, by name. A name is words with one space between them.
type Counters map[string]uint64

// Update locks the file, and calls change with its counters. If change succeeds, they
// are on disk when Update returns. A file that is missing has no counters.
// The lock is a second file, whose name ends in ".lock".
func Update(path, kind string, change func(Counters) error) error {
	path, err := resolve(path)
	if err != nil {
		return err
	}
	// No lock file is left beside a file that was named by mistake.
	if _, err := os.Stat(path + ".lock"); err != nil {
		if _, err := load(path, kind); err != nil {
			return err
		}
	}
	unlock, err := lockedfile.MutexAt(path + ".lock").Lock()
	if err != nil {
		return input.FileError(path, fmt.Errorf("locking it: %w", input.Cause(err)))
	}
	defer unlock()

	before, err := load(path, kind)
	if err != nil {
		return err
	}
	after := maps.Clone(before)
	if err := change(after); err != nil {
		return err
	}
	if maps.Equal(before, after) {
		return nil
	}
	data := encode(kind, after)
	if len(data) > MaxSize {
		return input.FileError(path, ErrFull)
	}
	// Counters are not secret, and all accounts of a station must use the same ones.
	return durable.Replace(path, data, osfile.InheritACL(0o600))
}

// resolve follows symbolic links, so that all names of a file share one lock.
func resolve(path string) (string, error) {
	if path == "-" {
		return "", errors.New("standard input cannot keep counters")
	}
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return path, nil
	}
	target := path
	if err == nil && info.Mode()&fs.ModeSymlink != 0 {
		target, err = filepath.EvalSymlinks(path)
		if err != nil {
			return "", input.FileError(path, errors.New("it is a symbolic link whose target is unavailable"))
		}
		info, err = os.Stat(target)
	}
	if err != nil {
		return "", input.FileError(path, input.Cause(err))
	}
	if !osfile.IsFile(info) {
		return "", input.FileError(path, errors.New("it is not a regular file, so it cannot keep counters"))
	}
	return target, nil
}

func load(path, kind string) (Counters, error) {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Counters{}, nil
	}
	if err == nil && info.Size() == 0 {
		// A failed copy leaves such a file, and its counters must not be taken for unused.
		return nil, input.FileError(path, fmt.Errorf("%w: it is empty", ErrDamaged))
	}
	data, err := input.ReadFile(path, nil, MaxSize)
	if err != nil {
		return nil, err
	}
	counters, err := decode(kind, data)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	return counters, nil
}

func encode(kind string, counters Counters) []byte {
	data := fmt.Appendf(nil, "dlmsca %s %s\n", kind, version)
	for _, name := range slices.Sorted(maps.Keys(counters)) {
		data = fmt.Appendf(data, "%s %d\n", name, counters[name])
	}
	return fmt.Appendf(data, "check %08X\n", crc32.ChecksumIEEE(data))
}

// decode tolerates what an editor or a file transfer does to the encoding, the line
// endings and the white space. The checksum detects every other change.
func decode(kind string, data []byte) (Counters, error) {
	errOtherKind := fmt.Errorf("it is not a file of dlmsca's %s, and was left unchanged", kind)
	text, err := input.Text(data)
	if err != nil {
		return nil, errOtherKind
	}
	var lines []string
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		if words := strings.Fields(line); len(words) > 0 {
			lines = append(lines, strings.Join(words, " "))
		}
	}
	if len(lines) == 0 {
		return nil, errOtherKind
	}
	found, isKind := strings.CutPrefix(lines[0], "dlmsca "+kind+" ")
	if !isKind {
		return nil, errOtherKind
	}
	if found != version {
		return nil, fmt.Errorf("its format %.20q needs a later version of dlmsca", found)
	}
	last := len(lines) - 1
	checksum := crc32.ChecksumIEEE([]byte(strings.Join(lines[:last], "\n") + "\n"))
	if lines[last] != fmt.Sprintf("check %08X", checksum) {
		return nil, fmt.Errorf("%w: its checksum is wrong or missing", ErrDamaged)
	}
	counters := Counters{}
	for _, line := range lines[1:last] {
		space := strings.LastIndexByte(line, ' ')
		value, err := strconv.ParseUint(line[space+1:], 10, 64)
		if space < 0 || err != nil {
			return nil, fmt.Errorf("%w: %.80q is not a name and a counter", ErrDamaged, line)
		}
		name := line[:space]
		counters[name] = max(counters[name], value)
	}
	return counters, nil
}
