//go:build !amd64 || purego

package streebog

var useAssembly = false

func (d *digest) compress(n, m *block) { d.compressGo(n, m) }
