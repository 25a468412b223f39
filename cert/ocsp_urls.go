package cert

import (
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/internal/der"
)

var (
	oidAuthorityInfoAccess = registerOID("1.3.6.1.5.5.7.1.1", "authorityInfoAccess")
	oidAccessOCSP          = OID{der.OID("1.3.6.1.5.5.7.48.1")}
)

// NewOCSPURLs returns an authorityInfoAccess extension that names OCSP responders
// (RFC 5280 4.2.2.1). It needs at least one URL.
func NewOCSPURLs(urls []string) Extension {
	var descriptions [][]byte
	for _, url := range urls {
		location := GeneralName{Kind: URIName, Value: []byte(url)}
		descriptions = append(descriptions, der.Sequence(oidAccessOCSP.Marshal(), location.Marshal()))
	}
	return Extension{ID: oidAuthorityInfoAccess, Value: der.Sequence(descriptions...)}
}

// OCSPURLs decodes the OCSP responders in authorityInfoAccess.
func (list Extensions) OCSPURLs() ([]string, error) {
	return decode(list, oidAuthorityInfoAccess, asn1.SEQUENCE, func(s cryptobyte.String) (urls []string, ok bool) {
		for !s.Empty() {
			var description cryptobyte.String
			if !s.ReadASN1(&description, asn1.SEQUENCE) {
				return nil, false
			}
			method, ok := readOID(&description)
			if !ok {
				return nil, false
			}
			locations, ok := generalNames(description)
			if !ok || len(locations) != 1 {
				return nil, false
			}
			if method == oidAccessOCSP && locations[0].Kind == URIName {
				urls = append(urls, string(locations[0].Value))
			}
		}
		return urls, true
	})
}
