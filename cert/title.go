package cert

import (
	"errors"
	"fmt"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/systitle"
)

// TitleOf returns the system title that a certificate or CSR names. It is the common
// name (Green Book Table 27) or the serial of a hardwareModuleName (9.2.6.4.4.6). A
// UK organisation has it in x500UniqueIdentifier, and may then have any common name.
// System titles that contradict each other are an error.
func TitleOf(subject Name, extensions Extensions) (systitle.Title, error) {
	titles, err := subjectTitles(subject)
	if err != nil {
		return systitle.Title{}, err
	}
	names, err := extensions.SubjectAltNames()
	if err != nil && len(titles) == 0 {
		return systitle.Title{}, err
	}
	for _, name := range names {
		if m, ok := name.HardwareModule(); ok && len(m.Serial) == len(systitle.Title{}) {
			titles = append(titles, systitle.Title(m.Serial))
		}
	}
	if len(titles) == 0 {
		return systitle.Title{}, errors.New("it names no system title: there is no CN and no hardwareModuleName of 8 bytes")
	}
	for _, other := range titles[1:] {
		if other != titles[0] {
			return systitle.Title{}, fmt.Errorf("it names two system titles, %v and %v", titles[0], other)
		}
	}
	return titles[0], nil
}

// subjectTitles returns the system titles in a subject. A common name that is not a
// system title is an error, unless x500UniqueIdentifier holds one.
func subjectTitles(subject Name) (titles []systitle.Title, err error) {
	inUniqueIdentifier := false
	for _, a := range subject.attributes {
		switch a.Type {
		case oidUniqueIdentifier:
			if asn1.Tag(a.Tag) == asn1.BIT_STRING && len(a.Value) == 1+len(systitle.Title{}) && a.Value[0] == 0 {
				titles = append(titles, systitle.Title(a.Value[1:]))
				inUniqueIdentifier = true
			}
		case oidCommonName:
			text, _ := a.Text()
			if title, errTitle := systitle.Parse(text); errTitle == nil && len(text) == 2*len(title) {
				titles = append(titles, title)
			} else {
				err = fmt.Errorf("the CN %.64q is not a system title of 16 hex digits (Green Book Table 27)", text)
			}
		}
	}
	if inUniqueIdentifier {
		return titles, nil
	}
	return titles, err
}
