package gbcs

import (
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
)

// command reads the payload of a command whose code is known.
func (r *reader) command(header *dlms.GBCSMessage) Command {
	switch header.Code {
	case codeNewKey:
		return NewKey{Usage: r.usageCommand()}
	case codeReadCert:
		return ReadCert{Usage: r.usageCommand()}
	case codeStoreCert:
		return StoreCert{Certificate: r.certificate()}
	case codeListAnchors, codeListAnchorsExtended:
		c := ListAnchors{Extended: header.Code == codeListAnchorsExtended}
		r.sequence("the command", func(r *reader) {
			c.Sender = r.cell(asn1.SEQUENCE)
			r.list(asn1.SEQUENCE, "the list of roles", func(r *reader) { c.Roles = append(c.Roles, r.role()) })
		})
		return c
	}
	return r.replaceAnchors(header)
}

func (r *reader) usageCommand() (usage cert.KeyUsage) {
	r.sequence("the command", func(r *reader) { usage = r.usage() })
	return usage
}

func (r *reader) replaceAnchors(header *dlms.GBCSMessage) (c ReplaceAnchors) {
	r.sequence("the command", func(r *reader) {
		r.sequence("the control part", func(r *reader) { r.control(header, &c) })
		r.list(asn1.SEQUENCE, "the list of new certificates", func(r *reader) {
			r.sequence("a new certificate", func(r *reader) {
				c.Anchors = append(c.Anchors, Anchor{Certificate: r.certificate(), Cell: r.cell(asn1.SEQUENCE)})
			})
		})
		r.list(asn1.SEQUENCE, "the certification path", func(r *reader) { c.Path = append(c.Path, r.certificate()) })
		if r.next(asn1.GeneralizedTime) {
			c.At = r.time("the time of execution")
		}
	})
	return c
}

// control reads what [ReplaceAnchors.encodeControl] writes. The mode and the counter
// repeat the header, and must not contradict it.
func (r *reader) control(header *dlms.GBCSMessage, c *ReplaceAnchors) {
	m, _ := modeOfCode(header.Code) // Read has checked the code
	if number := r.counter(asn1.INTEGER, "the mode"); number != m.number {
		r.failf("its mode is %d, but the message code stands for mode %d", number, m.number)
	}
	if r.next(tagContingencyKey) {
		r.content(tagContingencyKey, "the contingency key") // a secret, which is not kept
	}
	if r.next(tagSkipTimeChecks) {
		c.SkipTimeChecks = r.integer(tagSkipTimeChecks, "the flag of the time checks", 1) == 1
	}
	switch {
	case r.next(tagSender):
		c.Sender = r.cell(tagSender)
	case m.sender == Broker:
		c.Sender = brokerMAC
	case m.sender == Root:
		c.Sender = Cell{Role: Root, Usage: cert.KeyCertSign}
	default:
		r.expect(false, "the sender's cell")
	}
	if c.Sender.Role != m.sender {
		r.failf("its sender is the role %v, but the message code is for the role %v", c.Sender.Role, m.sender)
	}
	if counter := r.counter(tagCounter, "the sender's counter"); counter != header.Counter {
		r.failf("its counter is %d, but the header's is %d", counter, header.Counter)
	}
	if r.next(tagSenderFloor) {
		floor := Floor{Role: c.Sender.Role, Counter: r.counter(tagSenderFloor, "the sender's floor"), TopUp: r.topUpFloor(tagSenderTopUp)}
		c.Floors = append(c.Floors, floor)
	}
	if r.next(tagOtherFloors) {
		c.Floors = append(c.Floors, r.floors(tagOtherFloors)...)
	}
}
