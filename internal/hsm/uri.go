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
	module, token, serial, slot string
	object, id                  string
}

// IsURI tells a PKCS#11 URI from a file's name.
func IsURI(s string) bool { return len(s) >= len(scheme) && strings.EqualFold(s[:len(scheme)], scheme) }

// ParseURI reads a URI as RFC 7512 and p11tool write it, and also with
// module-path before the question mark and id in bare hex, as step does. No
// error quotes a value, since one may be a PIN.
func ParseURI(s string) (URI, error) {
	u, err := parseURI(strings.TrimSpace(s))
	if err != nil && hint.Of(err) == "" {
		err = hint.With(err, "it is like pkcs11:token=LABEL;object=KEY?module-path=/usr/lib/softhsm/libsofthsm2.so")
	}
	return u, err
}

func parseURI(s string) (u URI, err error) {
	if !IsURI(s) || len(s) > maxURI {
		return URI{}, fmt.Errorf("an HSM's URI begins with %s and has at most %d bytes", scheme, maxURI)
	}
	fields := map[string]*string{
		"module-path": &u.module, "token": &u.token, "serial": &u.serial, "slot-id": &u.slot, "object": &u.object, "id": &u.id,
	}
	descriptive := []string{
		"manufacturer", "model", "type", "library-description", "library-manufacturer", "library-version", "slot-description", "slot-manufacturer",
	}
	for i, attribute := range strings.FieldsFunc(s[len(scheme):], func(r rune) bool { return r == ';' || r == '?' || r == '&' }) {
		name, escaped, _ := strings.Cut(attribute, "=")
		name = strings.ToLower(name)
		value, err := url.PathUnescape(escaped)
		switch field := fields[name]; {
		case strings.HasPrefix(name, "pin"):
			return URI{}, hint.With(errors.New("the HSM's URI must not hold a PIN, since it is shown and stored"),
				"the PIN comes from --passphrase-file, DLMSCA_PASSPHRASE or a prompt")
		case slices.Contains(descriptive, name):
		case field == nil:
			return URI{}, fmt.Errorf("attribute %d of the HSM's URI is none of token, serial, slot-id, object, id and module-path", i+1)
		case err != nil || *field != "":
			return URI{}, fmt.Errorf("%s in the HSM's URI is repeated, or wrongly escaped", name)
		default:
			*field = value
			if id, err := hex.DecodeString(escaped); name == "id" && err == nil {
				*field = string(id)
			}
		}
	}
	// The library takes one way to find a token, so keep the most exact.
	switch {
	case u.serial != "":
		u.token, u.slot = "", ""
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

// String returns the URI in the form of RFC 7512.
func (u URI) String() string {
	var path []string
	for _, a := range [][2]string{{"token", u.token}, {"serial", u.serial}, {"slot-id", u.slot}, {"object", u.object}} {
		if a[1] != "" {
			path = append(path, a[0]+"="+escape(a[1]))
		}
	}
	if u.id != "" {
		path = append(path, "id="+strings.ReplaceAll(fmt.Sprintf(" % X", u.id), " ", "%"))
	}
	s := scheme + strings.Join(path, ";")
	if u.module != "" {
		s += "?module-path=" + strings.ReplaceAll(escape(u.module), "%2F", "/")
	}
	return s
}

func escape(s string) string { return strings.ReplaceAll(url.QueryEscape(s), "+", "%20") }

// NamesKey reports whether the URI names a key, and not only a token.
func (u URI) NamesKey() bool { return u.object != "" || u.id != "" }

// Token returns the URI without its key.
func (u URI) Token() URI {
	u.object, u.id = "", ""
	return u
}

// withNewKey completes the label and identifier that a new key needs. They are
// random, since several PKIs may share a token.
func (u URI) withNewKey(label string) URI {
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

// key names the key for the library, which takes an id for hex if it can.
func (u URI) key() string { return fmt.Sprintf("%sid=%x;object=%s", scheme, u.id, escape(u.object)) }
