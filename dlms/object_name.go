package dlms

import (
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
)

// An ObjectName is the logical name, or OBIS code, of a COSEM object.
type ObjectName [6]byte

// ParseObjectName reads 0.0.43.0.0.255, 0-0:43.0.0*255 or 00002B0000FF.
func ParseObjectName(text string) (name ObjectName, err error) {
	if b, err := hex.DecodeString(text); err == nil && len(b) == len(name) {
		return ObjectName(b), nil
	}
	bad := fmt.Errorf("%.40q is not an object's name: write six numbers up to 255, as in 0.0.43.0.0.255", text)
	parts := strings.Split(strings.NewReplacer("-", ".", ":", ".", "*", ".").Replace(text), ".")
	if len(parts) != len(name) {
		return name, bad
	}
	for i, part := range parts {
		n, err := strconv.ParseUint(part, 10, 8)
		if err != nil {
			return ObjectName{}, bad
		}
		name[i] = byte(n)
	}
	return name, nil
}

// String returns the six numbers with dots between them.
func (n ObjectName) String() string {
	return fmt.Sprintf("%d.%d.%d.%d.%d.%d", n[0], n[1], n[2], n[3], n[4], n[5])
}
