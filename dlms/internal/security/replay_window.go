package security

import (
	"crypto/sha256"
	"math"
	"sync"

	"github.com/dlmsca/dlmsca/systitle"
)

// MaxEphemeral is how many keys of single messages a [Guard] remembers.
const MaxEphemeral = 4096

// A CounterUse is one invocation counter that a sender has spent under a key.
type CounterUse struct {
	Sender  systitle.Title
	Key     []byte
	Counter uint32
	// Ephemeral marks a wrapped or agreed key, made for one message.
	Ephemeral bool
}

// A ReplayWindow refuses replays: it keeps, for each sender and key, the lowest
// counter that is still acceptable. The zero Guard is ready, and safe for
// concurrent use. A nil Guard accepts everything, as a reader of captures must.
type ReplayWindow struct {
	mu        sync.Mutex
	lowest    map[senderKey]uint32
	ephemeral []senderKey // oldest first
}

// A senderKey names a sender and a key without holding the key.
type senderKey struct {
	sender systitle.Title
	key    [sha256.Size]byte
}

func newSenderKey(sender systitle.Title, key []byte) senderKey {
	return senderKey{sender, sha256.Sum256(key)}
}

// LowestAcceptable returns the lowest counter that g accepts from sender under key.
func (w *ReplayWindow) LowestAcceptable(sender systitle.Title, key []byte) uint32 {
	if w == nil {
		return 0
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.lowest[newSenderKey(sender, key)]
}

// RaiseLowest sets the floor, unless it is higher already.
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
// forgery cannot raise a floor.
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
