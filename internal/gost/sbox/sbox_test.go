package sbox

import (
	"testing"
)

func TestEveryByteInEveryPlace(t *testing.T) {
	for start := range 256 {
		var in, want [8]uint64
		for i := range 64 {
			v := byte(start + 37*i)
			in[i/8] |= uint64(v) << (i % 8 * 8)
			want[i/8] |= uint64(Pi[v]) << (i % 8 * 8)
		}
		got := in
		if Forward.Apply(&got); got != want {
			t.Fatalf("Forward(%x) = %x, want %x", in, got, want)
		}
		if Inverse.Apply(&got); got != in {
			t.Fatalf("Inverse(%x) = %x, want %x", want, got, in)
		}
	}
}
