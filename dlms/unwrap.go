package dlms

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/capture"
	"github.com/dlmsca/dlmsca/internal/input"
)

var errNoAPDU = errors.New("the capture holds no whole APDU")

// unwrapOne removes the link frames and general block transfer around one captured APDU.
func unwrapOne(b []byte) (capture.Message, error) {
	messages, _, err := capture.Split([]input.LogLine{{Bytes: b}})
	if err != nil {
		return capture.Message{}, err
	}
	for _, m := range messages {
		if m.Err != nil {
			return m, m.Err
		}
	}
	switch len(messages) {
	case 0:
		return capture.Message{}, errNoAPDU
	case 1:
		return messages[0], nil
	}
	return capture.Message{}, fmt.Errorf("the capture holds %d APDUs, and must hold exactly one", len(messages))
}

// outerCarrier returns the name of the outermost frame or ACSE APDU around an xDLMS
// APDU, such as "hdlc" or "aarq". It returns "" if there is none.
func outerCarrier(b []byte) string {
	m, err := unwrapOne(b)
	if err != nil {
		return ""
	}
	if len(m.Carriers) > 0 {
		return m.Carriers[0]
	}
	acse, err := capture.ParseACSE(m.APDU)
	if err != nil || len(acse.User) == 0 {
		return ""
	}
	return acse.Name
}
