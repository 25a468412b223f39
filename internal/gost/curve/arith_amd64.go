//go:build !purego

package curve

import "golang.org/x/sys/cpu"

// useAssembly is a variable so that tests can run both ways.
var useAssembly = cpu.X86.HasADX && cpu.X86.HasBMI2 && cpu.X86.HasAVX2

// Each routine gives exactly the same limbs as its counterpart in Go.

//go:noescape
func mulAsm(z, x, y *element)

//go:noescape
func squareAsm(z, x *element)

//go:noescape
func doubleAsm(p *point)

//go:noescape
func addDistinctAsm(p *point, a *affine)

//go:noescape
func lookupAsm(a *affine, entries []affine, n uint64)

func (z *element) mul(x, y *element) {
	if useAssembly {
		mulAsm(z, x, y)
	} else {
		z.mulGo(x, y)
	}
}

func (z *element) square(x *element) {
	if useAssembly {
		squareAsm(z, x)
	} else {
		z.mulGo(x, x)
	}
}

func (p *point) double() {
	if useAssembly {
		doubleAsm(p)
	} else {
		p.doubleGo()
	}
}

func (p *point) addDistinct(a *affine) {
	if useAssembly {
		addDistinctAsm(p, a)
	} else {
		p.addDistinctGo(a)
	}
}

func (a *affine) lookup(entries []affine, n uint64) {
	if useAssembly {
		lookupAsm(a, entries, n)
	} else {
		a.lookupGo(entries, n)
	}
}
