package chain

import (
	"encoding/binary"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

// A dn is a distinguished name, prepared for comparison. Two names match under
// RFC 5280 7.1 if their dns are equal. A name is in another's subtree if its dn
// begins with the other's dn. The encoding is a sequence of RDNs, each preceded
// by its length.
type dn string

// SameName reports whether two names match as path validation compares them
// (RFC 5280 7.1): whatever their case, spacing and string types.
func SameName(a, b cert.Name) bool { return prepareName(a) == prepareName(b) }

func prepareName(name cert.Name) dn {
	var prepared []byte
	var rdn []string
	attributes := name.Attributes()
	for i, a := range attributes {
		rdn = append(rdn, string(appendCounted(a.Type.Marshal(), prepareValue(a))))
		if i+1 == len(attributes) || !attributes[i+1].Joined {
			slices.Sort(rdn) // an RDN is a set
			prepared = appendCounted(prepared, strings.Join(rdn, ""))
			rdn = rdn[:0]
		}
	}
	return dn(prepared)
}

func appendCounted(dst []byte, s string) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(s))), s...)
}

// prepareValue returns text of any string type in its prepared form. A value
// that is not text, or cannot be prepared, matches only the same bytes.
func prepareValue(a cert.Attribute) string {
	if text, ok := a.Text(); ok {
		if prepared, ok := prepareString(text); ok {
			return "t" + prepared
		}
	}
	return string(append([]byte{'b', a.Tag}, a.Value...))
}

// prepareString is the string preparation of RFC 4518 section 2, for
// caseIgnoreMatch.
func prepareString(s string) (string, bool) {
	s = strings.Map(mapCharacter, s)
	if isASCII([]byte(s)) {
		s = strings.ToLower(s)
	} else {
		if expandsTooMuch(s) {
			return "", false
		}
		// Normalising can produce new capital letters, so it also runs before case
		// folding.
		s = norm.NFKC.String(cases.Fold().String(norm.NFKC.String(s)))
		if strings.ContainsFunc(s, isProhibited) {
			return "", false
		}
	}
	return strings.Join(strings.Fields(s), " "), true
}

// expandsTooMuch reports whether normalising would make s far longer than it makes any
// real name: one Arabic ligature alone becomes 18 letters.
func expandsTooMuch(s string) bool {
	const slack = 128
	size := 0
	for i := range s {
		size += len(norm.NFKC.PropertiesString(s[i:]).Decomposition())
	}
	return size > 2*len(s)+slack
}

// mapCharacter is RFC 4518 2.2, without the case folding.
func mapCharacter(r rune) rune {
	switch {
	case r > ' ' && r <= '~':
		return r
	case unicode.IsSpace(r):
		return ' '
	case r == '\u034F', r == '\u1806', r == '\uFFFC', r >= '\u180B' && r <= '\u180D', r >= '\uFE00' && r <= '\uFE0F',
		unicode.In(r, unicode.Cc, unicode.Cf):
		return -1
	}
	return r
}

// isProhibited is RFC 4518 2.4: unassigned and private code points, and the
// replacement character.
func isProhibited(r rune) bool { return r == utf8.RuneError || !unicode.IsGraphic(r) }

func isASCII(text []byte) bool {
	return !slices.ContainsFunc(text, func(b byte) bool { return b >= utf8.RuneSelf })
}

// isText reports whether names of a kind are IA5Strings.
func isText(kind cert.NameKind) bool {
	return kind == cert.EmailName || kind == cert.DNSName || kind == cert.URIName
}

// prepareDirectoryName prepares a general name that is known to be well formed.
func prepareDirectoryName(g cert.GeneralName) dn {
	name, _ := cert.ParseName(g.Value)
	return prepareName(name)
}

// directoryNames returns the distinguished names among general names.
func directoryNames(names []cert.GeneralName) []dn {
	var list []dn
	for _, g := range names {
		if g.Kind == cert.DirectoryName {
			list = append(list, prepareDirectoryName(g))
		}
	}
	return list
}

// A location is a general name, prepared so that those which match are equal.
type location struct {
	kind cert.NameKind
	text string
}

func (d dn) location() location { return location{cert.DirectoryName, string(d)} }

// locations prepares names as RFC 5280 7.1, 7.2, 7.4 and 7.5 compare them: host
// names and URI schemes in any case, the rest exactly.
func locations(names []cert.GeneralName) []location {
	list := make([]location, len(names))
	for i, g := range names {
		text := string(g.Value)
		switch g.Kind {
		case cert.DirectoryName:
			text = string(prepareDirectoryName(g))
		case cert.DNSName:
			text = lowerASCII(text)
		case cert.EmailName:
			at := strings.LastIndex(text, "@") + 1
			text = text[:at] + lowerASCII(text[at:])
		case cert.URIName:
			if scheme, rest, ok := strings.Cut(text, "://"); ok {
				host, _, _ := strings.Cut(rest, "/")
				text = lowerASCII(scheme+"://"+host) + rest[len(host):]
			}
		}
		list[i] = location{g.Kind, text}
	}
	return list
}

// lowerASCII changes only ASCII letters. strings.ToLower would turn the Kelvin
// sign into a k.
func lowerASCII(s string) string {
	b := []byte(s)
	for i, c := range b {
		if c >= 'A' && c <= 'Z' {
			b[i] = c + 'a' - 'A'
		}
	}
	return string(b)
}

// relativeLocation returns base with an RDN appended (nameRelativeToCRLIssuer),
// or nil if the RDN is malformed.
func relativeLocation(base dn, rdn []byte) []location {
	name, err := cert.ParseName(der.Sequence(der.Element(asn1.SET, rdn)))
	if err != nil {
		return nil
	}
	return []location{(base + prepareName(name)).location()}
}
