package dlms

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
)

// ParseMember reads CLASS/OBIS/INDEX, such as 1/0.0.42.0.0.255/2. The index of a
// manufacturer's own attribute or method may be negative. An error does not quote the
// text, in case a secret was given in its place.
func ParseMember(text string) (Member, error) {
	parts := strings.Split(strings.TrimSpace(text), "/")
	if len(parts) != 3 {
		return Member{}, errors.New("expected CLASS/OBIS/INDEX, such as 1/0.0.42.0.0.255/2")
	}
	class, err := strconv.ParseUint(parts[0], 10, 16)
	if err != nil {
		return Member{}, errors.New("the class is not a number from 0 to 65535")
	}
	name, err := ParseObjectName(parts[1])
	if err != nil {
		return Member{}, errors.New("the OBIS code is not six numbers up to 255, such as 0.0.42.0.0.255")
	}
	index, err := strconv.Atoi(parts[2])
	if err != nil || index < math.MinInt8 || index > math.MaxUint8 {
		return Member{}, errors.New("the index is not a number from -128 to 255")
	}
	return Member{Class: uint16(class), Object: name, Index: uint8(index)}, nil
}

// String returns what [ParseMember] reads.
func (m Member) String() string { return fmt.Sprintf("%d/%v/%d", m.Class, m.Object, m.Index) }

// IsSecretAttribute reports whether m, as an attribute, holds a password or an HLS
// secret. A trace never shows its value.
func (m Member) IsSecretAttribute() bool {
	return m.Class == setup.AssociationClass && m.Index == attrSecret
}

// IsSecretMethod reports whether m, as a method, takes a secret or a wrapped key. A
// trace never shows its parameter.
func (m Member) IsSecretMethod() bool {
	switch m.Class {
	case setup.AssociationClass:
		return m.Index == setup.ReplyToHLS || m.Index == setup.ChangeHLSSecret
	case setup.Class:
		return m.Index == setup.KeyTransfer
	}
	return false
}

func carriesSecret(s apdu.Service, ref apdu.Ref) bool {
	m := Member{Class: ref.Class, Object: ref.Name, Index: ref.Index}
	if s == apdu.Action {
		return m.IsSecretMethod()
	}
	return m.IsSecretAttribute()
}
