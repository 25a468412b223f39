// Package layout knows the paths in a PKI's folder, and writes its files without
// overwriting a key or a CA's certificate.
package layout
