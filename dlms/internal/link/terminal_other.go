//go:build !linux

package link

import (
	"errors"

	"github.com/dlmsca/dlmsca/internal/hint"
)

func openTerminal() (serialStream, string, error) {
	return nil, "", hint.With(errors.New("pseudo-terminals are supported only on Linux"),
		"listen on one end of a pair of serial ports, or on hdlc+tcp://127.0.0.1:4059")
}
