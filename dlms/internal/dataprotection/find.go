package dataprotection

import (
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
)

// Find returns the messages anywhere inside a value. It recognises them by their
// structure, because a reply or a notification does not name the object that made it.
func Find(d axdr.Data) (found []Message) {
	for kind := Get; d.Type == axdr.TypeStructure && kind <= Invoke; kind++ {
		if m, err := Parse(kind, d); err == nil {
			return []Message{m}
		}
	}
	for i, item := range d.Items {
		// A notification may have other members around the two of a result.
		if d.Type == axdr.TypeStructure && i+1 < len(d.Items) {
			if m, err := Parse(Result, axdr.Structure(d.Items[i:i+2]...)); err == nil {
				found = append(found, m)
			}
		}
		found = append(found, Find(item)...)
	}
	return found
}

// FindInAPDU returns the messages in a data-notification, an access-request or an
// access-response. An ACTION may come in blocks, so its caller must use [Find].
func FindInAPDU(plain []byte) (found []Message) {
	const tagNotification, tagAccessRequest, tagAccessResponse = 0x0F, 0xD9, 0xDA
	r := axdr.NewReader(plain)
	tag := r.Byte("tag")
	r.Uint32("long-invoke-id-and-priority")
	size := r.Length("date-time")
	if size == int(axdr.TypeOctets) { // some meters write the date-time as a Data value
		size = r.Length("date-time")
	}
	r.Bytes("date-time", size)
	switch tag {
	case tagNotification:
		return Find(r.Data("notification-body"))
	case tagAccessRequest:
		skipAccessSpecification(r)
	case tagAccessResponse:
		if r.Bool("access-request-specification") {
			skipAccessSpecification(r)
		}
	default:
		return nil
	}
	for n := r.Count("list-of-data"); n > 0 && r.Err() == nil; n-- {
		found = append(found, Find(r.Data("list-of-data"))...)
	}
	return found
}

func skipAccessSpecification(r *axdr.Reader) {
	const descriptorSize, firstWithSelection = 9, 4
	for n := r.Count("access-request-specification"); n > 0 && r.Err() == nil; n-- {
		choice := r.Byte("choice")
		r.Bytes("descriptor", descriptorSize)
		if choice >= firstWithSelection {
			r.Byte("access-selector")
			r.Data("access-parameters")
		}
	}
}
