package v44

import (
	"bytes"
	"errors"
	"fmt"
)

// ErrTooLong means that a packet expands to more than the caller's limit.
var ErrTooLong = errors.New("it expands to more than the limit")

var errNoFlush = errors.New("it ends before its FLUSH code")

// Expand returns the data of one packet, which was made with any [Parameters]. Seven
// bits can stand for 255 bytes, so it stops as soon as the data would exceed limit.
// After an error it returns no data.
func Expand(packet []byte, limit int) ([]byte, error) {
	if len(packet) > 0 && packet[0] == transparent {
		if len(packet)-1 > limit {
			return nil, ErrTooLong
		}
		return bytes.Clone(packet[1:]), nil
	}
	d := decoder{r: bitReader{bytes: packet}, limit: limit}
	d.reset()
	for !d.flushed {
		if err := d.step(); err != nil {
			return nil, err
		}
	}
	for d.r.left() > 0 {
		if d.r.read(1) != 0 {
			return nil, errors.New("data follows its FLUSH code")
		}
	}
	return d.out, nil
}

type decoder struct {
	r     bitReader
	out   []byte
	limit int
	table []span // the string of each codeword
	// previous is what the last ordinal or codeword wrote. It is empty at the start
	// and after an extension.
	previous span
	// extensible is the string of the code just read, if that was a codeword.
	extensible span

	codeWidth, ordinalWidth int
	stepUp                  bool // the next code's prefix says which width grows
	flushed                 bool
}

func (d *decoder) reset() {
	d.table = d.table[:0]
	d.previous = span{}
	d.codeWidth = firstCodeWidth
	d.ordinalWidth = firstOrdinalWidth
}

// step reads one code.
func (d *decoder) step() error {
	extensible := d.extensible
	d.extensible = span{}
	if d.r.read(1) == 1 {
		return d.code()
	}
	if extensible.length > 0 && d.r.read(1) == 1 {
		return d.extension(extensible)
	}
	return d.ordinal()
}

// value reads an ordinal or a code, after it has applied any STEPUP to its width.
func (d *decoder) value(width *int, maxWidth int) (int, error) {
	if d.stepUp {
		d.stepUp = false
		*width++
	}
	value := d.r.read(*width)
	switch {
	case d.r.overrun:
		return 0, errNoFlush
	case *width > maxWidth:
		return 0, fmt.Errorf("a STEPUP code raises a width above %d bits", maxWidth)
	}
	return value, nil
}

func (d *decoder) ordinal() error {
	value, err := d.value(&d.ordinalWidth, maxOrdinalWidth)
	if err != nil {
		return err
	}
	if len(d.out) >= d.limit {
		return ErrTooLong
	}
	d.addEntry(1)
	d.previous = span{len(d.out), 1}
	d.out = append(d.out, byte(value))
	return nil
}

func (d *decoder) code() error {
	code, err := d.value(&d.codeWidth, maxCodeWidth)
	if err != nil {
		return err
	}
	switch code {
	case codeETM:
		return errors.New("it has an ETM code that is not its whole first byte")
	case codeFlush:
		d.flushed = true
	case codeStepUp:
		d.stepUp = true
	case codeReinit:
		d.reset()
	default:
		return d.codeword(code)
	}
	return nil
}

func (d *decoder) codeword(code int) error {
	d.addEntry(1) // first, because the codeword may name this very entry
	if code-firstCodeword >= len(d.table) {
		return fmt.Errorf("the codeword %d is not defined", code)
	}
	d.extensible = d.table[code-firstCodeword]
	d.previous = span{len(d.out), d.extensible.length}
	return d.repeat(d.extensible)
}

// extension repeats the bytes that follow a codeword's string.
func (d *decoder) extension(of span) error {
	length := d.extensionLength()
	switch {
	case d.r.overrun:
		return errNoFlush
	case of.length+length > maxString:
		return fmt.Errorf("an extended string has %d bytes, and the limit is %d", of.length+length, maxString)
	}
	d.addEntry(length)
	d.previous = span{}
	return d.repeat(span{of.end(), length})
}

func (d *decoder) extensionLength() int {
	if d.r.read(1) == 1 {
		return 1
	}
	if short := d.r.read(2); short > 0 {
		return 1 + short
	}
	if d.r.read(1) == 0 {
		return 5 + d.r.read(3)
	}
	return 13 + d.r.read(8)
}

// addEntry gives the next codeword to the previous string and the bytes that follow it.
func (d *decoder) addEntry(following int) {
	length := d.previous.length + following
	if d.previous.length > 0 && length <= maxString && firstCodeword+len(d.table) < 1<<maxCodeWidth {
		d.table = append(d.table, span{d.previous.start, length})
	}
}

// repeat copies byte by byte, because a string may overlap its own copy.
func (d *decoder) repeat(s span) error {
	if len(d.out)+s.length > d.limit {
		return ErrTooLong
	}
	for i := s.start; i < s.end(); i++ {
		d.out = append(d.out, d.out[i])
	}
	return nil
}
