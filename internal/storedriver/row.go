package storedriver

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"math/bits"
	"time"
)

// MaxRow bounds a row: the largest CRL, and room for its name.
const MaxRow = 256<<20 + 4096

// Fields is a sequence of values, each preceded by its length as a uvarint.
// The methods append one.
type Fields []byte

// A Key is the fields of a table's key columns, or of the first of them.
type Key = Fields

// A Row is the fields of all of a table's columns, then their CRC-32C.
type Row []byte

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum is the CRC-32C of b.
func Checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

// yearOne is the Unix time of the zero time.Time.
const yearOne = -62135596800

// Bytes appends a Bytes field.
func (f Fields) Bytes(b []byte) Fields {
	return append(binary.AppendUvarint(f, uint64(len(b))), b...)
}

// Text appends a Text field.
func (f Fields) Text(s string) Fields {
	return append(binary.AppendUvarint(f, uint64(len(s))), s...)
}

// Int appends an Int field.
func (f Fields) Int(n uint64) Fields {
	var b [8]byte
	binary.BigEndian.PutUint64(b[:], n)
	return f.Bytes(b[bits.LeadingZeros64(n)/8:])
}

// Bool appends a Bool field.
func (f Fields) Bool(b bool) Fields {
	if b {
		return f.Int(1)
	}
	return f.Int(0)
}

// Time appends a Time field.
func (f Fields) Time(t time.Time) Fields { return f.Int(uint64(t.Unix() - yearOne)) }

// Optional appends the fields that end a row, except the empty ones at the end.
// See [Table.Required].
func (f Fields) Optional(fields Fields) Fields {
	end := 0
	for r := fields.Reader(); r.More(); {
		if r.Bytes() != nil {
			end = len(fields) - len(r.rest)
		}
	}
	return append(f, fields[:end]...)
}

// Seal appends the checksum.
func (f Fields) Seal() Row { return binary.BigEndian.AppendUint32(f, Checksum(f)) }

// Fields returns a verified row without its checksum.
func (r Row) Fields() Fields { return Fields(r[: len(r)-4 : len(r)-4]) }

// Checksum returns the checksum that a verified row carries.
func (r Row) Checksum() uint32 { return binary.BigEndian.Uint32(r[len(r)-4:]) }

// Intact reports whether the row matches its checksum.
func (r Row) Intact() bool {
	return len(r) >= 4 && len(r) <= MaxRow && Checksum(r.Fields()) == r.Checksum()
}

// Field returns one value of a verified row.
func (r Row) Field(column int) []byte {
	rd := r.Fields().Reader()
	for range column {
		rd.Bytes()
	}
	return rd.Bytes()
}

// ID returns the first field of a verified row, as an Int.
func (r Row) ID() uint64 { return r.Fields().Reader().Int() }

// A Reader reads fields one after the other. Past the end it returns zero values.
type Reader struct {
	rest []byte
	bad  bool
}

// Reader starts at the first field.
func (f Fields) Reader() *Reader { return &Reader{rest: f} }

// More reports whether a field is left.
func (r *Reader) More() bool { return len(r.rest) > 0 }

// Bytes returns the next field without copying it, or nil if it is empty.
func (r *Reader) Bytes() []byte {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 || n > uint64(len(r.rest)-size) {
		r.rest = nil
		r.bad = true
		return nil
	}
	end := size + int(n)
	field := r.rest[size:end:end]
	r.rest = r.rest[end:]
	if n == 0 {
		return nil
	}
	return field
}

// Text returns the next field as a Text.
func (r *Reader) Text() string { return string(r.Bytes()) }

// Int returns the next field as an Int.
func (r *Reader) Int() (n uint64) {
	for _, b := range r.Bytes() {
		n = n<<8 | uint64(b)
	}
	return n
}

// Bool returns the next field as a Bool.
func (r *Reader) Bool() bool { return r.Int() != 0 }

// Time returns the next field as a Time in UTC.
func (r *Reader) Time() time.Time { return time.Unix(int64(r.Int())+yearOne, 0).UTC() }

// Verify returns an [ErrDamaged] unless the row matches its checksum and has
// the table's columns.
func (t *Table) Verify(row Row) error {
	if !row.Intact() {
		return Damaged("a record in %s does not match its checksum", t.Name)
	}
	r := row.Fields().Reader()
	required := t.Required()
	for i := range t.Columns {
		if i < required || r.More() {
			r.Bytes()
		}
	}
	if r.bad || r.More() {
		return Damaged("a record in %s does not have %d fields", t.Name, len(t.Columns))
	}
	return nil
}

// AllFields returns the fields of a verified row, with the empty ones that it leaves out.
func (t *Table) AllFields(row Row) Fields {
	f := row.Fields()
	r := f.Reader()
	for range t.Columns {
		if !r.More() {
			f = f.Bytes(nil)
		}
		r.Bytes()
	}
	return f
}

// Key returns the key of a verified row.
func (t *Table) Key(row Row) Key {
	f := row.Fields()
	r := f.Reader()
	for range t.Keys {
		r.Bytes()
	}
	n := len(f) - len(r.rest)
	return f[:n:n]
}

// Sortable returns a key in a form whose bytes sort as the key does, and in
// which the leading columns are a prefix.
func (t *Table) Sortable(key Key) []byte {
	out := make([]byte, 0, len(key))
	r := key.Reader()
	for _, c := range t.Columns[:t.Keys] {
		switch {
		case !r.More():
		case c.Kind == Text:
			out = append(append(out, r.Bytes()...), 0)
		default:
			out = Fields(out).Bytes(r.Bytes()) // a longer number is a larger one
		}
	}
	return out
}

// Matches reports whether a verified row meets the condition.
func (c Condition) Matches(row Row) bool {
	field := row.Field(c.Column)
	switch c.Op {
	case Below:
		return isBelow(field, c.Value)
	case NotBelow:
		return !isBelow(field, c.Value)
	case NotEqual:
		return !bytes.Equal(field, c.Value)
	case HasSuffix:
		return len(field) > 0 && bytes.HasSuffix(field, c.Value)
	case HasPrefix:
		return len(field) > 0 && bytes.HasPrefix(field, c.Value)
	}
	return bytes.Equal(field, c.Value)
}

// MatchesAll reports whether a verified row meets every condition.
func MatchesAll(conditions []Condition, row Row) bool {
	for _, c := range conditions {
		if !c.Matches(row) {
			return false
		}
	}
	return true
}

// isBelow compares two Int fields, which have no leading zeros.
func isBelow(a, b []byte) bool {
	return len(a) < len(b) || len(a) == len(b) && bytes.Compare(a, b) < 0
}
