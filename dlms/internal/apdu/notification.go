package apdu

import (
	"encoding/binary"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
)

const tagDataNotification = 0x0F

// A Notification is a data-notification, the APDU of a push.
type Notification struct {
	Invoke   uint32 // long-invoke-id-and-priority
	DateTime []byte // empty, or a COSEM date-time
	Body     []byte // an encoded Data value
}

// Marshal returns the APDU.
func (n Notification) Marshal() []byte {
	b := binary.BigEndian.AppendUint32([]byte{tagDataNotification}, n.Invoke)
	return append(axdr.AppendOctets(b, n.DateTime), n.Body...)
}

// ParseNotification reads a data-notification. Its Body is not decoded.
func ParseNotification(b []byte) (Notification, error) {
	r := expect(b, tagDataNotification)
	var n Notification
	n.Invoke = r.Uint32("long-invoke-id-and-priority")
	n.DateTime = r.Octets("date-time")
	n.Body = readValue(r)
	return n, malformed("data-notification", r.End())
}
