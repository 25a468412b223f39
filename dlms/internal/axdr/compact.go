package axdr

// Members returns the members of an array, a structure or a compact-array. It
// reports false for any other value, and for a compact-array whose contents do not
// match its description.
func (d Data) Members() ([]Data, bool) {
	switch d.Type {
	case TypeArray, TypeStructure:
		return d.Items, true
	case TypeCompactArray:
		return expandCompactArray(d.Bytes)
	}
	return nil, false
}

// A description is the TypeDescription of a compact-array's elements.
type description struct {
	Type
	repeat  int // the size of an array, or 1 for a structure
	members []description
}

func expandCompactArray(b []byte) ([]Data, bool) {
	r := NewReader(b)
	element := readDescription(r, 1)
	contents := NewReader(r.Octets("array-contents"))
	if r.End() != nil {
		return nil, false
	}
	var items []Data
	for contents.Len() > 0 {
		items = append(items, element.read(contents))
	}
	if contents.Err() != nil {
		return nil, false
	}
	return items, true
}

// readDescription rejects types that take no bytes, so that the size of the contents
// limits the number of values.
func readDescription(r *Reader, depth int) description {
	d := description{Type: Type(r.Byte("type")), repeat: 1}
	count := 0
	switch d.Type {
	case TypeArray:
		d.repeat = int(r.Uint16("number-of-elements"))
		count = 1
	case TypeStructure:
		count = r.Count("structure")
	}
	isEmpty := types[d.Type].size == 0 || d.repeat == 0 || d.Type == TypeStructure && count == 0
	if isEmpty || d.Type == TypeCompactArray || depth > MaxDepth {
		r.Failf("the description cannot be expanded")
	}
	for ; count > 0 && r.Err() == nil; count-- {
		d.members = append(d.members, readDescription(r, depth+1))
	}
	return d
}

// read takes one value, which has no tags and no counts.
func (d description) read(r *Reader) Data {
	value := Data{Type: d.Type}
	switch d.Type {
	case TypeArray, TypeStructure:
		for n := 0; n < d.repeat*len(d.members) && r.Err() == nil; n++ {
			value.Items = append(value.Items, d.members[n%len(d.members)].read(r))
		}
	case TypeOctets, TypeVisible, TypeUTF8:
		value.Bytes = r.Octets("string")
	case TypeBits:
		bits := r.Length("bit-string")
		value.Bytes = append(AppendLength(nil, bits), r.Bytes("bit-string", int((uint(bits)+7)/8))...)
	default:
		value.Bytes = r.Bytes("value", types[d.Type].size)
	}
	return value
}
