//go:build !amd64 || purego

package curve

var useAssembly = false

func (z *element) mul(x, y *element)                { z.mulGo(x, y) }
func (z *element) square(x *element)                { z.mulGo(x, x) }
func (p *point) double()                            { p.doubleGo() }
func (p *point) addDistinct(a *affine)              { p.addDistinctGo(a) }
func (a *affine) lookup(entries []affine, n uint64) { a.lookupGo(entries, n) }
