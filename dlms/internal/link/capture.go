package link

import (
	"bytes"
	"errors"
	"fmt"
)

// Unframe returns the APDU in a capture of one wrapper message, or of the HDLC
// frames of one APDU, and "wrapper" or "hdlc". No APDU begins as they do, so
// anything else comes back as it is.
func Unframe(b []byte) (apdu []byte, framing string, err error) {
	switch {
	case bytes.HasPrefix(b, []byte{0, wrapperVersion}):
		r := bytes.NewReader(b)
		w, err := readWrapped(r)
		if err != nil || r.Len() > 0 {
			return nil, "", errors.New("the length in the wrapper header is not that of the APDU: the capture must hold exactly one message")
		}
		return w.apdu, "wrapper", nil
	case len(b) > 1 && b[0] == flag && uint16(b[1])<<8&formatMask == formatType3:
		apdu, err = joinFrames(b)
		return apdu, "hdlc", err
	}
	return b, "", nil
}

// joinFrames passes over the acknowledgements between the segments.
func joinFrames(b []byte) ([]byte, error) {
	var whole []byte
	complete := false
	for number := 1; len(b) > 1; number++ {
		f, n, err := parseFrame(b)
		if err != nil {
			return nil, fmt.Errorf("HDLC frame %d is cut short, or its checksum is wrong", number)
		}
		if b = b[n:]; len(b) > 1 && b[1] == flag {
			b = b[1:]
		}
		if f.info == nil {
			continue
		}
		if complete {
			return nil, fmt.Errorf("HDLC frame %d begins a second APDU: the capture must hold exactly one", number)
		}
		whole, complete = append(whole, f.info...), !f.segmented
	}
	for _, llc := range [][]byte{llcCommand, llcResponse} {
		if apdu, ok := bytes.CutPrefix(whole, llc); ok && complete {
			return apdu, nil
		}
	}
	return nil, errors.New("the HDLC frames hold no whole APDU: give all its segments, in order")
}
