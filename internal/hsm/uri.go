package hsm

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
)

const (
	scheme = "pkcs11:"
	maxURI = 2048
)

// A URI names a token, and perhaps a key in it (RFC 7512). It never holds a PIN.
type URI struct {
	module, moduleName  string
	token, serial, slot string
	object, id          string
	// hexID is set if id was written like "0a10". RFC 7512 reads that as four
	// characters, which are in id. Smallstep's tools read it as two bytes, which
	// are in hexID.
	hexID string
}

// IsURI reports whether s is a PKCS#11 URI, as opposed to a file's name.
func IsURI(s string) bool { return len(s) >= len(scheme) && strings.EqualFold(s[:len(scheme)], scheme) }

// ParseURI reads a URI as RFC 7512 and p11tool write it, and also with
// module-path before the question mark and id in bare hex, as step does. No
// error quotes a value, since one may be a PIN.
func ParseURI(s string) (URI, error) {
	u, err := parseURI(strings.TrimSpace(s))
	if err != nil && hint.Of(err) == "" {
		err = hint.With(err, "a URI looks like pkcs11:token=LABEL;object=KEY?module-path=/usr/lib/softhsm/libsofthsm2.so")
	}
	return u, err
}

func parseURI(s string) (u URI, err error) {
	if !IsURI(s) || len(s) > maxURI {
		return URI{}, fmt.Errorf("an HSM's URI begins with %s and has at most %d bytes", scheme, maxURI)
	}
	fields := map[string]*string{
		"module-path": &u.module, "token": &u.token, "serial": &u.serial, "slot-id": &u.slot, "object": &u.object, "id": &u.id,
		"module-name": &u.moduleName,
	}
	descriptive := []string{
		"manufacturer", "model", "type", "library-description", "library-manufacturer", "library-version", "slot-description", "slot-manufacturer",
	}
	isKnown := func(name string) bool {
		return fields[name] != nil || slices.Contains(descriptive, name) || strings.HasPrefix(name, "pin")
	}
	for i, attribute := range splitAttributes(s[len(scheme):], isKnown) {
		name, escaped, _ := strings.Cut(attribute, "=")
		name = strings.ToLower(name)
		value, err := url.PathUnescape(escaped)
		switch field := fields[name]; {
		case strings.HasPrefix(name, "pin"):
			return URI{}, hint.Suggest(errors.New("the HSM's URI must not hold a PIN, since it is shown and stored"), hint.HSMGivePINApart)
		case slices.Contains(descriptive, name):
		case field == nil:
			return URI{}, fmt.Errorf("attribute %d of the HSM's URI is none of token, serial, slot-id, object, id, module-path and module-name", i+1)
		case err != nil || *field != "":
			return URI{}, fmt.Errorf("%s in the HSM's URI is repeated, or wrongly escaped", name)
		default:
			*field = value
			if id, err := hex.DecodeString(escaped); name == "id" && err == nil {
				u.hexID = string(id)
			}
		}
	}
	if strings.ContainsAny(u.moduleName, `/\`) {
		return URI{}, errors.New("module-name in the HSM's URI is a path, which belongs in module-path")
	}
	if u.module != "" {
		u.moduleName = ""
	}
	// crypto11 accepts only one way to select a token, so keep the most exact.
	switch {
	case u.serial != "":
		u.token = ""
		u.slot = ""
	case u.token != "":
		u.slot = ""
	case u.slot == "":
		return URI{}, errors.New("the HSM's URI names no token")
	}
	if len(u.String()) > maxURI { // what is stored must be read again
		return URI{}, fmt.Errorf("the HSM's URI has more than %d bytes once it is escaped", maxURI)
	}
	return u, nil
}

// splitAttributes splits a URI's path at ";" and its query at "&". RFC 7512 2.3
// allows "&" in a path's value and "?" in a query's. Other software separates
// attributes with them too, so they do here where an attribute's name follows.
func splitAttributes(s string, isKnown func(name string) bool) []string {
	var attributes []string
	inQuery := false
	start := 0
	for i, r := range s {
		if r != ';' && r != '?' && r != '&' {
			continue
		}
		if r == '&' && !inQuery || r == '?' && inQuery {
			name, _, hasValue := strings.Cut(s[i+1:], "=")
			if !hasValue || !isKnown(strings.ToLower(name)) {
				continue
			}
		}
		inQuery = inQuery || r == '?'
		attributes = append(attributes, s[start:i])
		start = i + 1
	}
	attributes = append(attributes, s[start:])
	return slices.DeleteFunc(attributes, func(a string) bool { return a == "" })
}

// readings returns the one or two unambiguous URIs that u can mean.
func (u URI) readings() []URI {
	text := u
	text.hexID = ""
	if u.hexID == "" {
		return []URI{text}
	}
	binary := text
	binary.id = u.hexID
	return []URI{text, binary}
}

// String returns the URI in the form of RFC 7512.
func (u URI) String() string {
	var path []string
	for _, a := range [][2]string{{"token", u.token}, {"serial", u.serial}, {"slot-id", u.slot}, {"object", u.object}} {
		if a[1] != "" {
			path = append(path, a[0]+"="+escape(a[1]))
		}
	}
	if u.hexID != "" {
		path = append(path, "id="+u.id)
	} else if u.id != "" {
		path = append(path, "id="+escapeID(u.id))
	}
	s := scheme + strings.Join(path, ";")
	if u.module != "" {
		s += "?module-path=" + strings.ReplaceAll(escape(u.module), "%2F", "/")
	} else if u.moduleName != "" {
		s += "?module-name=" + escape(u.moduleName)
	}
	return s
}

func escape(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }

func escapeID(id string) string { return strings.ReplaceAll(fmt.Sprintf(" % X", id), " ", "%") }

// NamesKey reports whether the URI names a key, and not only a token.
func (u URI) NamesKey() bool { return u.object != "" || u.id != "" }

// Token returns the URI without its key.
func (u URI) Token() URI {
	u.object = ""
	u.id = ""
	u.hexID = ""
	return u
}

// withNewKey completes the label and identifier that a new key needs. They are
// random, since several PKIs may share a token.
func (u URI) withNewKey(label string) URI {
	u.hexID = "" // a new key's id is read as RFC 7512 says
	id := make([]byte, 8)
	_, _ = rand.Read(id) // never fails
	if u.id == "" {
		u.id = string(id)
	}
	if u.object == "" {
		u.object = fmt.Sprintf("%s-%x", label, id[:4])
	}
	return u
}
