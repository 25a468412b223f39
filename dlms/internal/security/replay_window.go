package security

import (
	"crypto/sha256"
	"math"
	"sync"

	"github.com/dlmsca/dlmsca/systitle"
)

// MaxEphemeral is how many single-message keys a [ReplayWindow] remembers.
const MaxEphemeral = 4096

// A CounterUse is one invocation counter that a sender has used with a key.
type CounterUse struct {
	Sender  systitle.Title
	Key     []byte
	Counter uint32
	// Ephemeral marks a wrapped or agreed key, made for one message.
	Ephemeral bool
}

// A ReplayWindow rejects replays. It keeps the lowest acceptable invocation counter
// for each sender and key. The zero value is ready, and is safe for concurrent use.
// A nil ReplayWindow accepts everything, which is needed for reading captures.
type ReplayWindow struct {
	mu        sync.Mutex
	lowest    map[senderKey]uint32
	ephemeral []senderKey // oldest first
}

// A senderKey identifies a sender and a key. It holds only a digest of the key.
type senderKey struct {
	sender systitle.Title
	key    [sha256.Size]byte
}

func newSenderKey(sender systitle.Title, key []byte) senderKey {
	return senderKey{sender, sha256.Sum256(key)}
}

// LowestAcceptable returns the lowest counter that w accepts from sender under key.
func (w *ReplayWindow) LowestAcceptable(sender systitle.Title, key []byte) uint32 {
	if w == nil {
		return 0
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.lowest[newSenderKey(sender, key)]
}

// RaiseLowest sets the lowest acceptable counter, unless it is higher already.
func (w *ReplayWindow) RaiseLowest(sender systitle.Title, key []byte, lowest uint32) {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.raise(newSenderKey(sender, key), lowest)
}

func (w *ReplayWindow) raise(s senderKey, lowest uint32) {
	if w.lowest == nil {
		w.lowest = map[senderKey]uint32{}
	}
	w.lowest[s] = max(w.lowest[s], lowest)
}

// Accept records all the counters of one message, or none of them if one is
// stale. Call it only when the message has passed every other check, so that a
// forgery cannot raise the lowest acceptable counter.
func (w *ReplayWindow) Accept(uses ...CounterUse) error {
	if w == nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, u := range uses {
		if err := checkCounter(u.Counter, w.lowest[newSenderKey(u.Sender, u.Key)]); err != nil {
			return err
		}
	}
	for _, u := range uses {
		s := newSenderKey(u.Sender, u.Key)
		if _, known := w.lowest[s]; u.Ephemeral && !known {
			w.ephemeral = append(w.ephemeral, s)
			if len(w.ephemeral) > MaxEphemeral {
				delete(w.lowest, w.ephemeral[0])
				w.ephemeral = w.ephemeral[1:]
			}
		}
		w.raise(s, u.Counter+1)
	}
	return nil
}

func checkCounter(got, lowest uint32) error {
	if got == math.MaxUint32 {
		return Errorf(ErrPolicy, "%w", ErrExhausted)
	}
	if got < lowest {
		return &StaleError{Got: got, Want: lowest}
	}
	return nil
}
