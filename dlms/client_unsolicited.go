package dlms

import (
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
)

// isUnsolicited reports whether an APDU cannot be the reply to the current
// request: it is a push, or the late answer to an earlier request.
func (c *Client) isUnsolicited(message []byte) bool {
	datagram := link.IsDatagram(c.stream)
	content := message
	if datagram || strings.HasPrefix(protect.Name(message), "general-") {
		content = c.peekPlaintext(message)
	}
	name := protect.Name(content)
	switch {
	case strings.Contains(name, "notification"), strings.Contains(name, "information-report"):
		c.tracef("< %s is skipped", name)
	case message[0] == apdu.TagRLRE && !c.releasing, datagram && c.isLateDatagram(message, content):
		c.tracef("< the answer to an earlier request is skipped")
	default:
		return false
	}
	return true
}

// peekPlaintext returns an APDU without its protection or, if that fails, unchanged. It
// records no invocation counter: that of a push may be higher than that of the
// reply which follows.
func (c *Client) peekPlaintext(message []byte) []byte {
	party := c.party
	party.ReplayWindow = nil
	expect := protect.Expect{Peer: c.meterTitle, Dialect: protect.Dialect(c.config.Model.Dialect), Capture: true}
	opened, err := protect.Open(&party, expect, message)
	if err != nil {
		return message
	}
	return opened.Plain
}
