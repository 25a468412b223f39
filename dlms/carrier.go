package dlms

import (
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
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

// unpack takes a captured APDU out of what carries it. It returns the carriers'
// names, outermost first, and sets sender if one of them names it.
func unpack(b []byte, sender *systitle.Title) (inner []byte, carriers []string, err error) {
	b, framing, err := link.Unframe(b)
	if err != nil {
		return nil, nil, err
	}
	inner, name, title, err := fromAssociation(b)
	carriers = strings.Fields(framing + " " + name)
	if named, err := systitle.FromBytes(title); err == nil {
		*sender = named
	}
	return inner, carriers, err
}
