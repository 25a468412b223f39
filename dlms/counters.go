package dlms

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"sync"

	"github.com/rogpeppe/go-internal/lockedfile"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/systitle"
)

// countersPerWrite is how many counters one write reserves: enough for a whole
// personalisation at common PDU sizes. Unused counters are skipped.
const countersPerWrite = 64

const counterFormat = "dlmsca counter 1\nnext %d\ncheck %08X\n"

// Counters is the durable record of the invocation counters that clients have
// used. A counter belongs to a key and a system title, not to a meter, since
// meters may share a key. Each is on disk before it is used, and is never
// lowered.
//
// Any number of goroutines and processes may share one folder.
type Counters struct {
	dir string
	// shards make goroutines wait in Go, because waiting for a file lock blocks a thread.
	shards [256]sync.Mutex
	// replayWindow holds the counters that meters have sent. It is not saved.
	replayWindow security.ReplayWindow
}

// OpenCounters returns the record in a folder, which is created when first needed.
func OpenCounters(dir string) *Counters { return &Counters{dir: dir} }

// reserve records a block of counters that begins at lowest or above, and returns
// its first counter and the one after its last. It fails if lowest is more than
// maxJump above the recorded counter.
func (c *Counters) reserve(key []byte, sender systitle.Title, lowest, maxJump uint32) (first, end uint32, err error) {
	end, err = c.update(key, sender, func(recorded uint32) (uint32, error) {
		first = max(recorded, 1) // some meters take 0 to mean "none yet"
		if lowest > first && lowest-first > maxJump {
			return 0, hint.Suggest(fmt.Errorf("the meter wants an invocation counter of %d, which is %d above the recorded %d", lowest, lowest-first, first),
				hint.DLMSRaiseCounterJump, lowest-first)
		}
		first = max(first, lowest)
		if first == math.MaxUint32 {
			return 0, security.ErrExhausted
		}
		return first + min(countersPerWrite, math.MaxUint32-first), nil
	})
	return first, end, err
}

// raise records that a sender has used its counters below next. It returns the
// recorded value, which may be higher.
func (c *Counters) raise(key []byte, sender systitle.Title, next uint32) (uint32, error) {
	return c.update(key, sender, func(recorded uint32) (uint32, error) { return max(recorded, next), nil })
}

// update changes a sender's record under its lock, and returns the new value. A
// record that does not exist yet is 0.
func (c *Counters) update(key []byte, sender systitle.Title, change func(recorded uint32) (uint32, error)) (uint32, error) {
	digest := sha256.Sum256(append([]byte("dlmsca counter\x00"), key...))
	shard := filepath.Join(c.dir, fmt.Sprintf("%02X", digest[0]))
	path := filepath.Join(shard, fmt.Sprintf("%v-%X", sender, digest[:16]))

	c.shards[digest[0]].Lock()
	defer c.shards[digest[0]].Unlock()
	if err := durable.MkdirAll(shard, 0o700); err != nil {
		return 0, recordingError(err)
	}
	unlock, err := lockedfile.MutexAt(filepath.Join(shard, "lock")).Lock()
	if err != nil {
		return 0, recordingError(err)
	}
	defer unlock()

	recorded, err := readCounter(path)
	if err != nil {
		return 0, err
	}
	next, err := change(recorded)
	if err != nil || next == recorded {
		return next, err
	}
	// Counters are not secret, and all accounts of a station must use the same ones.
	err = durable.Replace(path, counterRecord(next), osfile.InheritACL(0o600))
	return next, recordingError(err)
}

func recordingError(err error) error {
	if err == nil {
		return nil
	}
	return hint.Suggest(fmt.Errorf("recording the invocation counter: %w", err), hint.DLMSCheckCountersFolder)
}

func counterRecord(next uint32) []byte {
	return fmt.Appendf(nil, counterFormat, next, crc32.ChecksumIEEE(fmt.Append(nil, next)))
}

func readCounter(path string) (next uint32, err error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	data, err := input.ReadFile(path, nil, 1<<10)
	if err != nil {
		return 0, err
	}
	var check uint32
	if _, err := fmt.Sscanf(string(data), counterFormat, &next, &check); err != nil || string(data) != string(counterRecord(next)) {
		return 0, hint.Suggest(fmt.Errorf("%s: this record of invocation counters is damaged, or from a later dlmsca", path),
			hint.DLMSUseAnotherTitle)
	}
	return next, nil
}

// reservedCounters supplies one sender's invocation counters for one key. It
// reserves them on disk in blocks.
type reservedCounters struct {
	counters  *Counters
	key       []byte
	sender    systitle.Title
	next, end uint32
}

// reserveFrom reserves a new block that begins at lowest or above.
func (r *reservedCounters) reserveFrom(lowest, maxJump uint32) error {
	if r.counters == nil {
		return security.Errorf(ErrMissing, "ciphering needs a record of invocation counters, and none was given")
	}
	first, end, err := r.counters.reserve(r.key, r.sender, lowest, maxJump)
	if err == nil {
		r.next = first
		r.end = end
	}
	return err
}

// Next implements [security.Counter].
func (r *reservedCounters) Next() (uint32, error) {
	if r.next == r.end {
		if err := r.reserveFrom(r.end, math.MaxUint32); err != nil {
			return 0, err
		}
	}
	r.next++
	return r.next - 1, nil
}
