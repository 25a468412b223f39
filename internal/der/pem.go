package der

import (
	"encoding/base64"
	"slices"
)

// AppendPEM appends the same block as encoding/pem writes, without its buffer of a
// kilobyte for each block.
func AppendPEM(dst []byte, label string, data []byte) []byte {
	const bytesPerLine = 48
	dst = append(dst, "-----BEGIN "+label+"-----\n"...)
	for line := range slices.Chunk(data, bytesPerLine) {
		dst = base64.StdEncoding.AppendEncode(dst, line)
		dst = append(dst, '\n')
	}
	return append(dst, "-----END "+label+"-----\n"...)
}
