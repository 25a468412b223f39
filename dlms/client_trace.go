package dlms

import (
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
)

func (c *Client) tracef(format string, args ...any) {
	if c.config.Trace != nil {
		fmt.Fprintf(c.config.Trace, format+"\n", args...)
	}
}

// traceWire shows bytes, unless they hold a password, a wrapped key, or an
// answer to a challenge, from which a weak secret could be guessed.
func (c *Client) traceWire(label string, b []byte, secret bool) {
	if secret {
		c.tracef("    %-8s (%d bytes, hidden)", label, len(b))
	} else {
		c.tracef("    %-8s %X", label, b)
	}
}

func (c *Client) traceRequest(plain []byte, secret bool) {
	if c.config.Trace == nil {
		return
	}
	request, err := apdu.ParseRequest(plain)
	if err == nil {
		c.tracef("> %s", request.Describe())
	} else {
		c.tracef("> %s", protect.Name(plain))
	}
	if c.association.protection != 0 {
		c.traceWire("plain", plain, secret)
	}
}

func (c *Client) traceReply(opened protect.Result, secret bool) {
	if c.config.Trace == nil || len(opened.Layers) == 0 {
		return
	}
	var names []string
	for _, l := range opened.Layers {
		names = append(names, l.Name)
	}
	c.traceWire("plain", opened.Plain, secret)
	c.tracef("< %s: %v", strings.Join(names, ", "), opened.Protection)
}
