//go:build !unix

package batch

import "io"

// openListed is openRegular for a path that the folder's listing showed as a regular file.
func openListed(path string) (io.ReadCloser, int64, error) { return openRegular(path) }
