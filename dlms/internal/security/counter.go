package security

import (
	"crypto/sha256"
	"math"
	"sync"

	"github.com/dlmsca/dlmsca/systitle"
)

// A Counter hands out a sender's invocation counters. It must never return
// the same value twice for one key and title, even after a crash: that would
// disclose the plaintexts and, in GCM, allow forgery.
type Counter interface {
	Next() (uint32, error)
}

// A CounterFunc is a function that serves as a [Counter].
type CounterFunc func() (uint32, error)

// Next calls f.
func (f CounterFunc) Next() (uint32, error) { return f() }

// A MemoryCounter is a [Counter] that lasts as long as the process. It is safe
// for concurrent use.
type MemoryCounter struct {
	mu   sync.Mutex
	next uint32
}

// NewCounter returns a counter that begins with first.
func NewCounter(first uint32) *MemoryCounter { return &MemoryCounter{next: first} }

// Next returns the next value, or [ErrExhausted]. The value 2^32−1 is never
// used (R 1323565.1.032, 6.3; Green Book 9.2.3.3.7.3).
func (c *MemoryCounter) Next() (uint32, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.next == math.MaxUint32 {
		return 0, ErrExhausted
	}
	c.next++
	return c.next - 1, nil
}

// Peek returns the value that Next will return.
func (c *MemoryCounter) Peek() uint32 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.next
}

// draw takes a value from c, and holds any Counter to the maximum.
func draw(c Counter, what string) (uint32, error) {
	if c == nil {
		return 0, Errorf(ErrMissing, "the %s is needed and was not given", what)
	}
	n, err := c.Next()
	if err == nil && n == math.MaxUint32 {
		return 0, ErrExhausted
	}
	return n, err
}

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
	floors    map[stream]uint32
	ephemeral []stream // oldest first
}

// A stream names a sender and a key without holding the key.
type stream struct {
	sender systitle.Title
	key    [sha256.Size]byte
}

func streamOf(sender systitle.Title, key []byte) stream { return stream{sender, sha256.Sum256(key)} }

// LowestAcceptable returns the lowest counter that g accepts from sender under key.
func (g *ReplayWindow) LowestAcceptable(sender systitle.Title, key []byte) uint32 {
	if g == nil {
		return 0
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.floors[streamOf(sender, key)]
}

// RaiseLowest sets the floor, unless it is higher already.
func (g *ReplayWindow) RaiseLowest(sender systitle.Title, key []byte, floor uint32) {
	if g == nil {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.raise(streamOf(sender, key), floor)
}

func (g *ReplayWindow) raise(s stream, floor uint32) {
	if g.floors == nil {
		g.floors = map[stream]uint32{}
	}
	g.floors[s] = max(g.floors[s], floor)
}

// Accept records all the counters of one message, or none of them if one is
// stale. Call it only when the message has passed every other check, so that a
// forgery cannot raise a floor.
func (g *ReplayWindow) Accept(uses ...CounterUse) error {
	if g == nil {
		return nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, u := range uses {
		if err := checkCounter(u.Counter, g.floors[streamOf(u.Sender, u.Key)]); err != nil {
			return err
		}
	}
	for _, u := range uses {
		s := streamOf(u.Sender, u.Key)
		if _, known := g.floors[s]; u.Ephemeral && !known {
			if g.ephemeral = append(g.ephemeral, s); len(g.ephemeral) > MaxEphemeral {
				delete(g.floors, g.ephemeral[0])
				g.ephemeral = g.ephemeral[1:]
			}
		}
		g.raise(s, u.Counter+1)
	}
	return nil
}

func checkCounter(got, floor uint32) error {
	if got == math.MaxUint32 {
		return Errorf(ErrPolicy, "%w", ErrExhausted)
	}
	if got < floor {
		return &StaleError{Got: got, Want: floor}
	}
	return nil
}
