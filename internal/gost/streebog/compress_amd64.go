//go:build !purego

package streebog

import (
	"sync"

	"golang.org/x/sys/cpu"

	"github.com/dlmsca/dlmsca/internal/gost/sbox"
)

// useAssembly is a variable so that tests can run both ways.
var useAssembly = cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW && cpu.X86.HasAVX512VBMI && cpu.X86.HasAVX512GFNI

// vectors are the constants that compressAsm keeps in registers.
type vectors struct {
	pi [256]byte
	// matrices[j][k] is the part of L that takes byte j of a word to byte k, as
	// GF2P8AFFINEQB wants it: byte 7-b selects the bits that sum to bit b.
	matrices [8][8][8]byte
	// spread[j] makes VPERMQ copy word j to every word.
	spread [8]block
	// transpose makes VPERMB exchange byte i of word j with byte j of word i.
	transpose [64]byte
}

var loadVectors = sync.OnceValue(func() *vectors {
	v := &vectors{pi: sbox.Pi}
	for j := range byte(8) {
		for i := range byte(8) {
			v.spread[j][i] = uint64(j)
			v.transpose[8*j+i] = 8*i + j
			image := linear(j, 1<<i)
			for bit := range 64 {
				v.matrices[j][bit/8][7-bit%8] |= byte(image>>bit&1) << i
			}
		}
	}
	return v
})

//go:noescape
func compressAsm(h, n, m *block, v *vectors, constants *[12]block)

func (d *digest) compress(n, m *block) {
	if useAssembly {
		compressAsm(&d.h, n, m, loadVectors(), &roundConstants)
	} else {
		d.compressGo(n, m)
	}
}
