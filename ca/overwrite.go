package ca

import "github.com/dlmsca/dlmsca/ca/internal/layout"

// CheckOverwrite returns an error if a program must not write its output to path.
// That is so for the files through which the PKI in dir finds its store and HSM,
// for its folders certs, crls, keys and server, and for any path in crls. It is
// also so for any file, wherever it is, that holds a store, a backup, a private key
// or a CA's certificate, or that cannot be read. dir need not hold a PKI.
func CheckOverwrite(dir, path string) error {
	return layout.Folder{Dir: dir}.CheckOverwrite(path)
}
