package ocsp

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func octets(n int) []byte { return der.Element(asn1.OCTET_STRING, bytes.Repeat([]byte{0xAB}, n)) }

func single(serial []byte, rest ...[]byte) []byte {
	sha1 := der.Sequence(der.Element(asn1.OBJECT_IDENTIFIER, []byte(der.OID("1.3.14.3.2.26"))))
	id := der.Sequence(sha1, octets(20), octets(20), der.Element(asn1.INTEGER, serial))
	return der.Sequence(id, slices.Concat(rest...))
}

func requestList(n int) []byte { return der.Sequence(bytes.Repeat(single([]byte{1}), n)) }

func extensions(tag uint8, list ...cert.Extension) []byte {
	return der.Element(der.Explicit(tag), cert.Extensions(list).Marshal())
}

func request(fields ...[]byte) []byte { return der.Sequence(der.Sequence(fields...)) }

func withNonce(value []byte) []byte {
	return request(requestList(1), extensions(2, cert.Extension{ID: oidNonce, Value: value}))
}

var (
	unknown  = cert.Extension{ID: cert.OIDAnyPolicy(), Value: []byte{5, 0}}
	critical = cert.Extension{ID: cert.OIDAnyPolicy(), Critical: true, Value: []byte{5, 0}}
	nonce    = cert.Extension{ID: oidNonce, Value: octets(8)}

	accepted = map[string][]byte{
		"64 certificates":      request(requestList(64)),
		"a nonce of 1 byte":    withNonce(octets(1)),
		"a nonce of 32 bytes":  withNonce(octets(32)),
		"a bare nonce":         withNonce([]byte("0123456789abcdef")),
		"an unknown extension": request(der.Sequence(single([]byte{1}, extensions(0, unknown))), extensions(2, unknown)),
		"an explicit version":  request(der.Element(der.Explicit(0), []byte{2, 1, 0}), requestList(1)),
		"a name and signature": der.Sequence(der.Sequence(der.Element(der.Explicit(1), octets(4)), requestList(1)), der.Element(der.Explicit(0), der.Sequence())),
	}
)

func TestParseRequest(t *testing.T) {
	for name, data := range accepted {
		if _, err := ParseRequest(data); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	for _, c := range []struct {
		data []byte
		want string
	}{
		{nil, "not an OCSP request"},
		{append(request(requestList(1)), 0), "not an OCSP request"},
		{request(requestList(1), octets(1)), "not an OCSP request"},
		{request(requestList(0)), "no certificate"},
		{request(requestList(65)), "more than 64"},
		{request(der.Sequence(single(nil))), "malformed CertID"},
		{request(der.Sequence(single(make([]byte, MaxRequestSize)))), "larger than"},
		{request(der.Element(der.Explicit(0), []byte{2, 1, 1}), requestList(1)), "version 1"},
		{withNonce(octets(0)), "nonce has 0 bytes"},
		{withNonce(octets(33)), "nonce has 33 bytes"},
		{request(requestList(1), extensions(2, nonce, nonce)), "two nonces"},
		{request(requestList(1), extensions(2, critical)), "unknown critical extension"},
		{request(der.Sequence(single([]byte{1}, extensions(0, critical)))), "unknown critical extension"},
	} {
		_, err := ParseRequest(c.data)
		testenv.WantError(t, err, c.want)
	}
}

// FuzzParseRequest checks that whatever parses is within the limits, and can be answered.
func FuzzParseRequest(f *testing.F) {
	for _, data := range accepted {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := ParseRequest(data)
		if err != nil {
			return
		}
		if len(r.CertIDs) == 0 || len(r.CertIDs) > maxCertIDs || len(r.Nonce) > maxNonce+2 {
			t.Fatalf("%d certificates, and a nonce of %d bytes", len(r.CertIDs), len(r.Nonce))
		}
		response := Response{ThisUpdate: time.Unix(0, 0), NextUpdate: time.Unix(1, 0), Nonce: r.Nonce}
		for _, id := range r.CertIDs {
			response.Responses = append(response.Responses, SingleResponse{CertID: id})
		}
		encoded := response.marshal(&cert.Certificate{})
		if _, ok := der.Whole(encoded, asn1.SEQUENCE); !ok || !bytes.Contains(encoded, r.CertIDs[0].raw) || !bytes.Contains(encoded, r.Nonce) {
			t.Fatalf("the response %X does not repeat the request", encoded)
		}
	})
}
