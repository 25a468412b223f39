package dlms

import (
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// fromAssociation returns the xDLMS APDU in the user-information of an ACSE
// APDU, with that APDU's name and its sender's title, if it has one. Any other
// APDU comes back as it is.
func fromAssociation(b []byte) (user []byte, name string, title []byte, err error) {
	if len(b) == 0 {
		return b, "", nil, nil
	}
	switch b[0] {
	case apdu.TagAARQ:
		var a apdu.AARQ
		a, err = apdu.ParseAARQ(b)
		user, name, title = a.User, "aarq", a.Title
	case apdu.TagAARE:
		var a apdu.AARE
		a, err = apdu.ParseAARE(b)
		user, name, title = a.User, "aare", a.Title
	case apdu.TagRLRQ:
		name = "rlrq"
		user, err = apdu.ParseRelease(b[0], b)
	case apdu.TagRLRE:
		name = "rlre"
		user, err = apdu.ParseRelease(b[0], b)
	default:
		return b, "", nil, nil
	}
	if err == nil && len(user) == 0 {
		err = fmt.Errorf("this %s carries no xDLMS APDU", name)
	}
	return user, name, title, err
}

// joinBlocks returns the APDU in the blocks of a general block transfer, and
// "gbt". Any other APDU comes back as it is.
func joinBlocks(b []byte) (whole []byte, name string, err error) {
	const tag, lastBlock = 0xe0, 0x80
	if len(b) == 0 || b[0] != tag {
		return b, "", nil
	}
	r := axdr.NewReader(b)
	// The first block has the number 1, unless the transfer goes both ways.
	for next, last := -1, false; !last && r.Err() == nil; next++ {
		if r.Len() == 0 || r.Byte("the tag") != tag {
			r.Failf("its last block is missing")
		}
		last = r.Byte("block-control")&lastBlock != 0
		number := int(r.Uint16("block-number"))
		if next >= 0 && number != next {
			r.Failf("block %d stands where block %d belongs", number, next)
		}
		next = number
		r.Uint16("block-number-ack")
		whole = append(whole, r.Octets("block-data")...)
	}
	if err := r.End(); err != nil {
		return nil, "", hint.With(fmt.Errorf("general-block-transfer: %w", err), "give all the blocks of one APDU, in order and without their frames")
	}
	return whole, "gbt", nil
}

// unpack takes a captured APDU out of what carries it. It returns the carriers'
// names, outermost first, and sets sender if one of them names it.
func unpack(b []byte, sender *systitle.Title) (inner []byte, carriers []string, err error) {
	b, framing, err := link.Unframe(b)
	if err != nil {
		return nil, nil, err
	}
	b, blocks, err := joinBlocks(b)
	if err != nil {
		return nil, nil, err
	}
	inner, name, title, err := fromAssociation(b)
	carriers = strings.Fields(framing + " " + blocks + " " + name)
	if named, err := systitle.FromBytes(title); err == nil {
		*sender = named
	}
	return inner, carriers, err
}
