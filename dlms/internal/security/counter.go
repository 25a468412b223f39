package security

import (
	"math"
	"sync"
)

// A Counter supplies a sender's invocation counters. It must never return
// the same value twice for one key and system title, even after a crash: that
// would disclose the plaintexts and, in GCM, allow forgery.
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

// nextCounter takes a value from c. It rejects 2^32−1, whichever Counter returned it.
func nextCounter(c Counter, what string) (uint32, error) {
	if c == nil {
		return 0, Errorf(ErrMissing, "the %s is needed and was not given", what)
	}
	n, err := c.Next()
	if err == nil && n == math.MaxUint32 {
		return 0, ErrExhausted
	}
	return n, err
}
