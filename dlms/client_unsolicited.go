package dlms

import (
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
)

// isUnsolicited reports whether an APDU cannot be the reply to the current
// request: it is a push, or the late answer to an earlier release.
func (c *Client) isUnsolicited(b []byte) bool {
	lateRelease := b[0] == apdu.TagRLRE && !c.releasing
	if !lateRelease && !c.isNotification(b) {
		return false
	}
	c.tracef("< an unsolicited APDU of %d bytes is skipped", len(b))
	return true
}

// isNotification reports whether an APDU belongs to a service that a meter
// uses without being asked.
func (c *Client) isNotification(b []byte) bool {
	name := protect.Name(b)
	if protect.IsProtected(b) && strings.HasPrefix(name, "general-") {
		// Only the content tells a push from a reply. The push's invocation counter
		// is not recorded: it may be higher than that of the reply which follows.
		party := c.party
		party.Guard = nil
		expect := protect.Expect{Peer: c.meter, Dialect: protect.Dialect(c.config.Model.Dialect), Capture: true}
		opened, err := protect.Open(&party, expect, b)
		if err != nil {
			return false
		}
		name = opened.Name
	}
	return strings.Contains(name, "notification") || strings.Contains(name, "information-report")
}
