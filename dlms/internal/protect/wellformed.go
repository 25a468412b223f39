package protect

import (
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// WellFormed reports whether b is exactly one xDLMS APDU. Without an authentication
// tag, only this distinguishes a plaintext from the random bytes that a wrong key
// gives. The first byte is not enough: one value in five is the tag of some APDU.
func WellFormed(b []byte) bool {
	if IsProtected(b) {
		f, err := parse(b)
		if err == nil && f.Kind != GeneralSigning {
			_, _, err = security.ParseHeader(f.content)
		}
		return err == nil
	}
	r := axdr.NewReader(b)
	skipPlainAPDU(r)
	return r.End() == nil
}

// Size returns the size of the xDLMS APDU that b begins with, or 0 if none does.
func Size(b []byte) int {
	r := axdr.NewReader(b[:min(len(b), MaxSize)])
	size := r.Len()
	if IsProtected(b) {
		skipProtectedAPDU(r)
	} else {
		skipPlainAPDU(r)
	}
	if r.Err() != nil {
		return 0
	}
	return size - r.Len()
}

func skipProtectedAPDU(r *axdr.Reader) {
	header := sequence(octets, octets, octets, octets, octets)
	keyInfo := choice{identifiedKey: fixed(1), wrappedKey: sequence(fixed(1), octets), agreedKey: sequence(octets, octets)}.read
	switch r.Byte("") {
	case tagGeneralGlo, tagGeneralDed:
		octets(r)
	case tagGeneralCiphering:
		sequence(header, optional(keyInfo))(r)
	case tagGeneralSigning:
		sequence(header, octets)(r)
	}
	octets(r)
}

// A syntax skips one value of the standard's ASN.1, or fails the Reader.
// Nobody sees the error, so the fields have no names.
type syntax func(*axdr.Reader)

func fixed(n int) syntax    { return func(r *axdr.Reader) { r.Bytes("", n) } }
func octets(r *axdr.Reader) { r.Octets("") }
func data(r *axdr.Reader)   { r.Data("") }

func sequence(parts ...syntax) syntax {
	return func(r *axdr.Reader) {
		for _, part := range parts {
			part(r)
		}
	}
}

func list(item syntax) syntax {
	return func(r *axdr.Reader) {
		for n := r.Count(""); n > 0 && r.Err() == nil; n-- {
			item(r)
		}
	}
}

func optional(s syntax) syntax { return choice{0: fixed(0), 1: s, 0xff: s}.read }

// either tries first, and then second. It must be the last part of an APDU.
func either(first, second syntax) syntax {
	return func(r *axdr.Reader) {
		start := *r
		first(r)
		if r.End() != nil {
			*r = start
			second(r)
		}
	}
}

// unlessEnd reads first, and then second if any bytes remain.
func unlessEnd(first, second syntax) syntax {
	return func(r *axdr.Reader) {
		first(r)
		if r.Len() > 0 {
			second(r)
		}
	}
}

type choice map[byte]syntax

func (c choice) read(r *axdr.Reader) {
	if s, ok := c[r.Byte("")]; ok {
		s(r)
	} else {
		r.Failf("no such choice")
	}
}

// invoked is a choice whose every branch begins with invoke-id-and-priority.
func invoked(branches ...syntax) syntax {
	c := choice{}
	for i, s := range branches {
		c[byte(i+1)] = sequence(fixed(1), s)
	}
	return c.read
}

// skipPlainAPDU is the syntax of the unprotected xDLMS APDUs, by their tags.
var skipPlainAPDU = func() syntax {
	var (
		code, short, long = fixed(1), fixed(2), fixed(4)
		descriptor        = fixed(9)
		selector          = sequence(code, data)
		attribute         = sequence(descriptor, optional(selector))
		block             = sequence(code, long, octets)
		result            = choice{0: data, 1: code}.read
		actionResult      = sequence(code, optional(result))
		// Some meters write the date-time of a notification as a Data value.
		dateTime = choice{0: fixed(0), dateTimeSize: fixed(dateTimeSize), byte(axdr.TypeOctets): octets}.read
		// The older encoding of the conformance block has a tag of one byte.
		conformance = choice{0x5f: choice{0x1f: fixed(5), 4: fixed(4)}.read}.read
		shortBlock  = sequence(code, short, octets)
		variables   = list(choice{2: short, 4: sequence(short, selector), 5: short, 6: shortBlock, 7: fixed(3)}.read)
		written     = sequence(variables, list(data))
		selected    = sequence(descriptor, selector)
		accesses    = list(choice{1: descriptor, 2: descriptor, 3: descriptor, 4: selected, 5: selected}.read)
		accessed    = sequence(list(data), list(choice{1: code, 2: code, 3: code}.read))
	)
	return choice{
		1:  sequence(optional(octets), optional(code), optional(code), code, conformance, short),
		5:  variables,
		6:  written,
		8:  sequence(optional(code), code, conformance, short, short),
		12: list(choice{0: data, 1: code, 2: shortBlock, 3: short}.read),
		13: list(choice{0: fixed(0), 1: code, 2: short}.read),
		14: fixed(3),
		15: sequence(long, dateTime, data),
		22: written,
		24: sequence(optional(octets), written),

		192: invoked(attribute, long, list(attribute)),
		193: invoked(sequence(attribute, data), sequence(attribute, block), block,
			sequence(list(attribute), list(data)), sequence(list(attribute), block)),
		194: sequence(optional(octets), descriptor, data),
		195: invoked(sequence(descriptor, optional(data)), long, sequence(list(descriptor), list(data)),
			sequence(descriptor, block), sequence(list(descriptor), block), block),
		196: invoked(result, sequence(code, long, choice{0: octets, 1: code}.read), list(result)),
		197: invoked(code, long, sequence(code, long), sequence(list(code), long), list(code)),
		// Some meters end an ACTION's response without the flag for its return parameters.
		199: invoked(unlessEnd(code, optional(result)), block, list(actionResult), long),

		216: sequence(code, choice{1: fixed(0), 2: fixed(0), 3: fixed(0), 4: fixed(0), 5: fixed(0), 6: long}.read),
		217: sequence(long, dateTime, accesses, list(data)),
		// The response in IEC 62056-5-3 annex I gives the absent list a length.
		218: sequence(long, dateTime, either(sequence(optional(accesses), accessed), sequence(choice{0: accesses}.read, accessed))),
		224: sequence(code, short, short, octets),
	}.read
}()
