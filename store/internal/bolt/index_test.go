package bolt

import (
	"slices"
	"testing"
)

// The segments follow from the count alone, so they are part of the format.
func TestSegments(t *testing.T) {
	for count, want := range map[uint64][]segment{
		0:                nil,
		74:               {{0, 64}, {64, 8}, {72, 1}, {73, 1}},
		8192:             {{0, 4096}, {4096, 4096}},
		2*maxSegment + 8: {{0, maxSegment}, {maxSegment, maxSegment}, {2 * maxSegment, 8}},
	} {
		if got := segments(count); !slices.Equal(got, want) {
			t.Errorf("%d: %v, want %v", count, got, want)
		}
	}
	if got := len(segments(9 * maxSegment)); got != 9 {
		t.Errorf("%d of the largest segments, want 9", got)
	}
	// FIPS 180-4's example: SHA-256("abc") begins BA7816BF.
	if hash := hashOf([]byte("abc")); hash != 0xBA7816BF<<32 || (segment{0, 4096}).chunkOf(hash) != 5 {
		t.Errorf("hash %X", hash)
	}
}
