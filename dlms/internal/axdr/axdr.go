// Package axdr reads and writes A-XDR (IEC 61334-6), the encoding of xDLMS
// APDUs: lengths, octet strings and COSEM Data values.
//
// A [Reader] remembers its first error and returns zero values from then on,
// so a parser reads all its fields and checks once, with [Reader.End].
package axdr

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// ErrShort is in the chain of the error for input that ends inside a field.
var ErrShort = errors.New("the data ends too soon")

// AppendLength appends a length or a count in its shortest form.
func AppendLength(b []byte, n int) []byte {
	if n < 0x80 {
		return append(b, byte(n))
	}
	size := LengthSize(n) - 1
	b = append(b, 0x80|byte(size))
	for i := size - 1; i >= 0; i-- {
		b = append(b, byte(n>>(8*i)))
	}
	return b
}

// LengthSize returns the number of bytes that [AppendLength] writes for n.
func LengthSize(n int) int {
	size := 1
	if n >= 0x80 {
		for ; n > 0; n >>= 8 {
			size++
		}
	}
	return size
}

// AppendOctets appends an octet string of variable size: its length, then s.
func AppendOctets(b, s []byte) []byte { return append(AppendLength(b, len(s)), s...) }

// A Reader takes fields from the front of a byte string. The slices that it
// returns share that string's memory. Each method takes the field's name, for
// the error.
type Reader struct {
	rest []byte
	pos  int
	err  error
}

// NewReader returns a Reader of b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Len returns the number of unread bytes, or 0 after an error.
func (r *Reader) Len() int { return len(r.rest) }

// Offset returns the number of bytes read.
func (r *Reader) Offset() int { return r.pos }

// Err returns the first error.
func (r *Reader) Err() error { return r.err }

// Failf records an error, unless there is one already, and stops the Reader.
func (r *Reader) Failf(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf(format, args...)
		r.rest = nil
	}
}

// End returns the first error, or an error if bytes are left.
func (r *Reader) End() error {
	if len(r.rest) > 0 {
		r.Failf("%d bytes follow the last field, from byte %d", len(r.rest), r.pos)
	}
	return r.err
}

// Bytes reads n bytes.
func (r *Reader) Bytes(field string, n int) []byte {
	if n < 0 || n > len(r.rest) {
		r.Failf("%w: %s needs %d bytes at byte %d, and %d are left", ErrShort, field, n, r.pos, len(r.rest))
	}
	if r.err != nil {
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	r.pos += n
	return b
}

// Rest reads all that is left.
func (r *Reader) Rest() []byte { return r.Bytes("", len(r.rest)) }

// Byte reads an Unsigned8, an enumeration or the tag of a choice.
func (r *Reader) Byte(field string) byte { return byte(bigEndian(r.Bytes(field, 1))) }

// Bool reads a BOOLEAN, or the flag before an OPTIONAL or DEFAULT field.
func (r *Reader) Bool(field string) bool { return r.Byte(field) != 0 }

// Uint16 reads an Unsigned16.
func (r *Reader) Uint16(field string) uint16 { return uint16(bigEndian(r.Bytes(field, 2))) }

// Uint32 reads an Unsigned32.
func (r *Reader) Uint32(field string) uint32 { return uint32(bigEndian(r.Bytes(field, 4))) }

// Length reads a length or a count, which is below 2^31. It need not be in
// its shortest form: many meters always write two bytes.
func (r *Reader) Length(field string) int {
	first := r.Byte(field)
	if first < 0x80 {
		return int(first)
	}
	size := int(first & 0x7f)
	if size == 0 || size > 4 {
		r.Failf("%s: %02X at byte %d does not begin a length", field, first, r.pos-1)
	}
	n := bigEndian(r.Bytes(field, size))
	if n >= 1<<31 {
		r.Failf("%s: a length of %d is too large", field, n)
		return 0
	}
	return int(n)
}

// Count reads the size of a SEQUENCE OF, whose items take a byte or more.
func (r *Reader) Count(field string) int {
	n := r.Length(field)
	if n > len(r.rest) {
		r.Failf("%w: %s has %d items, and %d bytes are left", ErrShort, field, n, len(r.rest))
		return 0
	}
	return n
}

// Octets reads an octet string of variable size.
func (r *Reader) Octets(field string) []byte { return r.Bytes(field, r.Length(field)) }

// bigEndian returns the number in the last eight bytes of b.
func bigEndian(b []byte) uint64 {
	var padded [8]byte
	b = b[max(0, len(b)-8):]
	copy(padded[8-len(b):], b)
	return binary.BigEndian.Uint64(padded[:])
}
