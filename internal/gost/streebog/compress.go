package streebog

import (
	"sync"

	"github.com/dlmsca/dlmsca/internal/gost/sbox"
)

// compressGo is the round function g_N of RFC 6986 section 8.
func (d *digest) compressGo(n, m *block) {
	var t *tables
	if !d.secret {
		t = lookup()
	}
	key := d.h
	state := *m
	t.xlps(&key, n)
	for i := range roundConstants {
		t.xlps(&state, &key)
		t.xlps(&key, &roundConstants[i])
	}
	for i := range d.h {
		d.h[i] ^= state[i] ^ key[i] ^ m[i]
	}
}

// tables[i][v] is L of a word whose byte i is Pi(v) and whose others are zero.
type tables [8][256]uint64

var lookup = sync.OnceValue(func() *tables {
	t := new(tables)
	for i := range t {
		for v, s := range sbox.Pi {
			t[i][v] = linear(byte(i), s)
		}
	}
	return t
})

// xlps sets x to LPS(x xor y). Without tables it does so in constant time.
func (t *tables) xlps(x, y *block) {
	if t == nil {
		xlpsSecret(x, y)
		return
	}
	w0, w1, w2, w3 := x[0]^y[0], x[1]^y[1], x[2]^y[2], x[3]^y[3]
	w4, w5, w6, w7 := x[4]^y[4], x[5]^y[5], x[6]^y[6], x[7]^y[7]
	for i := range x {
		x[i] = t[0][byte(w0)] ^ t[1][byte(w1)] ^ t[2][byte(w2)] ^ t[3][byte(w3)] ^
			t[4][byte(w4)] ^ t[5][byte(w5)] ^ t[6][byte(w6)] ^ t[7][byte(w7)]
		w0, w1, w2, w3, w4, w5, w6, w7 = w0>>8, w1>>8, w2>>8, w3>>8, w4>>8, w5>>8, w6>>8, w7>>8
	}
}

func xlpsSecret(x, y *block) {
	var s [8]uint64
	for i := range s {
		s[i] = x[i] ^ y[i]
	}
	sbox.Forward.Apply(&s)
	for i := range x {
		// P transposes the bytes: word i takes byte i of every word.
		var w uint64
		for j := range s {
			w ^= linear(byte(j), byte(s[j]>>(8*i)))
		}
		x[i] = w
	}
}

// linear returns L of a word whose byte i is v, in time independent of v.
func linear(i, v byte) uint64 {
	rows := (*[8]uint64)(matrix[56-8*i:])
	b := uint64(v)
	return rows[7]&-(b&1) ^ rows[6]&-(b>>1&1) ^ rows[5]&-(b>>2&1) ^ rows[4]&-(b>>3&1) ^
		rows[3]&-(b>>4&1) ^ rows[2]&-(b>>5&1) ^ rows[1]&-(b>>6&1) ^ rows[0]&-(b>>7)
}
