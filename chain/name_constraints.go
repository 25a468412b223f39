package chain

import (
	"bytes"
	"net"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
)

// nameConstraints is the decoded extension (RFC 5280 4.2.1.10). Each CA's
// constraints are applied separately, which gives the same result as
// intersecting them.
type nameConstraints struct {
	permitted, excluded map[form][]name
	critical            bool
}

// A form is the class of names that a constraint governs.
type form struct {
	kind      cert.NameKind
	otherType cert.OID // for an otherName
}

// A name is a general name or a subtree's base, prepared for comparison.
type name struct {
	source       cert.GeneralName
	form         form
	local        string // of a mailbox
	text         string // a host in lower case, a dn, or an address with its mask
	incomparable bool   // it is malformed, or RFC 5280 does not say how to compare its form
}

func newName(g cert.GeneralName) name {
	n := name{source: g, form: form{kind: g.Kind}, text: string(g.Value)}
	switch g.Kind {
	case cert.DirectoryName:
		n.text = string(prepareDirectoryName(g))
	case cert.EmailName:
		if at := strings.LastIndex(n.text, "@"); at >= 0 {
			// Quoting does not make another mailbox (RFC 5321 4.1.2).
			n.local = unquoter.Replace(n.text[:at])
			n.text = n.text[at+1:]
			n.incomparable = n.local == "" || strings.Contains(n.local, "@") && g.Value[0] != '"'
		}
	case cert.DNSName, cert.URIName, cert.IPName:
	case cert.OtherName:
		s := cryptobyte.String(g.Value)
		n.form.otherType, _ = readOID(&s)
		n.incomparable = true
	default:
		n.incomparable = true
	}
	if isText(g.Kind) {
		n.text = lowerASCII(n.text)
	}
	return n
}

var unquoter = strings.NewReplacer(`\\`, `\`, `\"`, `"`, `\`, "", `"`, "")

// newSubjectName prepares one of a certificate's own names.
func newSubjectName(g cert.GeneralName) name {
	n := newName(g)
	switch g.Kind {
	case cert.DNSName:
		n.incomparable = !isHost(strings.TrimPrefix(n.text, "*."))
	case cert.EmailName:
		n.incomparable = n.incomparable || n.local == "" || !isHost(n.text)
	case cert.URIName:
		u, err := url.Parse(n.text)
		n.incomparable = err != nil
		if !n.incomparable {
			n.text = u.Hostname()
			n.incomparable = !isHost(n.text) || net.ParseIP(n.text) != nil
		}
	}
	return n
}

// newSubtree prepares a subtree's base, and reports whether it is well formed.
func newSubtree(g cert.GeneralName) (name, bool) {
	n := newName(g)
	switch {
	case g.Kind == cert.IPName:
		_, bits := net.IPMask(g.Value[len(g.Value)/2:]).Size() // 0 unless the mask is a prefix
		return n, (len(g.Value) == 8 || len(g.Value) == 32) && bits != 0
	case n.local != "":
		return n, !n.incomparable && isHost(n.text)
	case isText(g.Kind):
		return n, !n.incomparable && (n.text == "" || isHost(strings.TrimPrefix(n.text, ".")))
	}
	return n, true
}

// isHost reports whether s is a domain name in lower case. It is strict, because
// a trailing dot or an unusual character could let a name evade an excluded
// subtree.
func isHost(s string) bool {
	for label := range strings.SplitSeq(s, ".") {
		if label == "" || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return false
		}
	}
	return true
}

func readNameConstraints(f *extensionValues, e cert.Extension) bool {
	s, ok := der.Whole(e.Value, asn1.SEQUENCE)
	c := &f.constraints
	c.critical = e.Critical
	return ok && !s.Empty() && readSubtrees(&s, 0, &c.permitted) && readSubtrees(&s, 1, &c.excluded) && s.Empty()
}

func readSubtrees(s *cryptobyte.String, tag uint8, subtrees *map[form][]name) bool {
	var content cryptobyte.String
	var present bool
	if ok := s.ReadOptionalASN1(&content, &present, der.Explicit(tag)); !ok || !present {
		return ok
	}
	*subtrees = map[form][]name{}
	return eachSequence(content, func(subtree cryptobyte.String) bool {
		var element cryptobyte.String
		var tag asn1.Tag
		subtree.ReadAnyASN1Element(&element, &tag)
		base, ok := onlyName(element)
		// The minimum must be zero, and the maximum absent.
		if !ok || !subtree.Empty() && !bytes.Equal(subtree, []byte{byte(der.Implicit(0)), 1, 0}) {
			return false
		}
		n, ok := newSubtree(base)
		(*subtrees)[n.form] = append((*subtrees)[n.form], n)
		return ok
	})
}

// subjectNames returns the names of a certificate that constraints govern.
func (n *node) subjectNames() []name {
	if n.names != nil {
		return n.names
	}
	all := slices.Clone(n.altNames)
	if subject := n.cert.Subject(); !subject.Empty() {
		all = slices.Insert(all, 0, cert.GeneralName{Kind: cert.DirectoryName, Value: subject.Raw()})
		for _, a := range subject.Attributes() {
			if a.Type == cert.OIDEmailAddress() {
				text, _ := a.Text()
				all = append(all, cert.GeneralName{Kind: cert.EmailName, Value: []byte(text)})
			}
		}
	}
	for _, g := range all {
		n.names = append(n.names, newSubjectName(g))
	}
	return n.names
}

// checkNames is RFC 5280 6.1.3 (b) and (c).
func (v *verifier) checkNames(n *node, issuers []*node) *Error {
	for _, ca := range slices.Backward(issuers) {
		if ca.constraints.permitted == nil && ca.constraints.excluded == nil {
			continue
		}
		for _, name := range n.subjectNames() {
			if err := v.checkName(n, name, ca); err != nil {
				if err != v.limitError {
					err.Name = new(name.source)
				}
				return err
			}
		}
	}
	return nil
}

func (v *verifier) checkName(holder *node, n name, ca *node) *Error {
	permitted := ca.constraints.permitted[n.form]
	excluded := ca.constraints.excluded[n.form]
	switch {
	case !v.addSteps(1 + len(permitted) + len(excluded)):
		return v.limitError
	case len(permitted)+len(excluded) == 0:
		return nil
	case n.incomparable && !ca.constraints.critical && !isText(n.form.kind):
		return nil // an unsupported form may be ignored unless the extension is critical
	case n.incomparable:
		return newError(NameNotPermitted, holder, "has the name %s, which cannot be compared with the name constraints of %s", quote(n.source), describe(ca.cert))
	case slices.ContainsFunc(excluded, n.overlaps):
		return newError(NameExcluded, holder, "has the name %s, which is excluded by %s", quote(n.source), describe(ca.cert))
	case len(permitted) > 0 && !slices.ContainsFunc(permitted, n.within):
		return newError(NameNotPermitted, holder, "has the name %s, which is not permitted by %s", quote(n.source), describe(ca.cert))
	}
	return nil
}

// within reports whether every name that n matches is in the subtree of base.
func (n name) within(base name) bool {
	switch {
	case n.form.kind == cert.DirectoryName:
		return strings.HasPrefix(n.text, base.text)
	case n.form.kind == cert.IPName:
		return inNetwork(n.text, base.text)
	case base.local != "":
		return n.local == base.local && n.text == base.text
	}
	rest, ok := strings.CutSuffix(n.text, base.text)
	switch {
	case !ok:
		return false
	case base.text == "" || base.text[0] == '.' || rest == "":
		return true
	}
	// Without a leading dot, only a DNS constraint includes subdomains.
	return n.form.kind == cert.DNSName && strings.HasSuffix(rest, ".")
}

// overlaps reports whether any name that n matches is in the subtree of base.
// For example, *.example.com overlaps a.example.com.
func (n name) overlaps(base name) bool {
	if n.form.kind == cert.DNSName && strings.HasPrefix(n.text, "*.") {
		if label, ok := strings.CutSuffix(base.text, n.text[1:]); ok && !strings.Contains(label, ".") {
			return true
		}
	}
	return n.within(base)
}

// inNetwork reports whether an address is in a network, which is given as its
// address followed by its mask.
func inNetwork(address, network string) bool {
	if len(network) != 2*len(address) {
		return false
	}
	for i := range len(address) {
		if (address[i]^network[i])&network[len(address)+i] != 0 {
			return false
		}
	}
	return true
}
