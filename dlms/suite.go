package dlms

import (
	"strconv"

	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// A Suite is a security suite, by its number. Suites 1, 2 and 9 have the same
// numbers in package keys.
type Suite uint8

// The security suites.
const (
	Suite0 Suite = 0 // AES-GCM-128
	Suite1 Suite = 1 // AES-GCM-128 and P-256
	Suite2 Suite = 2 // AES-GCM-256 and P-384
	Suite8 Suite = 8 // Kuznyechik
	Suite9 Suite = 9 // Kuznyechik and GOST R 34.10-2012
)

// ParseSuite reads a suite's number, or p256, p384 or gost for 1, 2 or 9.
func ParseSuite(text string) (Suite, error) {
	s, err := security.ParseSuite(text)
	return Suite(s), err
}

// String returns the suite's number.
func (s Suite) String() string { return strconv.Itoa(int(s)) }

// KeySize returns the size in bytes of the suite's symmetric keys.
func (s Suite) KeySize() int { return security.Suite(s).KeySize() }

// A Mechanism is an authentication mechanism, by the last number of its name.
type Mechanism uint8

// The mechanisms. HLSMD5 and HLSSHA1 are broken, and never a default.
const (
	NoAuthentication Mechanism = 0
	LLS              Mechanism = 1
	HLSMD5           Mechanism = 3
	HLSSHA1          Mechanism = 4
	HLSGMAC          Mechanism = 5
	HLSSHA256        Mechanism = 6
	HLSECDSA         Mechanism = 7
	HLSCMAC          Mechanism = 8
	HLSStreebog      Mechanism = 9
	HLSGOST          Mechanism = 10
)

// ParseMechanism reads none, lls, md5, sha1, gmac, sha256, ecdsa, cmac,
// streebog or gost. It also reads their numbers, but not those of MD5 and SHA-1.
func ParseMechanism(text string) (Mechanism, error) {
	m, err := security.ParseMechanism(text)
	return Mechanism(m), err
}

// String returns the name that [ParseMechanism] reads.
func (m Mechanism) String() string { return security.Mechanism(m).String() }

// A Dialect settles which bytes of general-ciphering and general-signing a tag
// or a signature covers. The zero Dialect is DialectIEC in suites 0 to 2, and
// DialectValues in suites 8 and 9.
type Dialect string

// The dialects.
const (
	DialectIEC    Dialect = "iec"    // the header fields and the content, with their lengths
	DialectValues Dialect = "values" // the same without lengths
	DialectGurux  Dialect = "gurux"  // no header under a tag; no content length under a signature
	DialectGBCS   Dialect = "gbcs"   // the messages of Great Britain's smart meters
)

// ParseDialect reads a dialect's name.
func ParseDialect(text string) (Dialect, error) {
	d, err := protect.ParseDialect(text)
	return Dialect(d), err
}

// Protection is a set of security services.
type Protection uint8

// The services.
const (
	Authenticated Protection = 1 << iota
	Encrypted
	Signed
)

// ParseProtection reads "none", or a list such as "authenticated,signed".
func ParseProtection(text string) (Protection, error) {
	p, err := security.ParseProtection(text)
	return Protection(p), err
}

// Has reports whether p includes all of q.
func (p Protection) Has(q Protection) bool { return p&q == q }

// String returns what [ParseProtection] reads.
func (p Protection) String() string { return security.Protection(p).String() }

// The kinds of failure that [errors.Is] tells apart.
var (
	// ErrVerify means that a tag, a signature, a password or a wrapped key
	// is wrong.
	ErrVerify = security.ErrVerify
	// ErrPolicy means that the suite, the protection, the sender or the
	// counter is not what was demanded, or that a certificate's key usage
	// does not allow its use.
	ErrPolicy = security.ErrPolicy
	// ErrMissing means that a key, a certificate, a title or a counter is
	// needed and was not given.
	ErrMissing = security.ErrMissing
)
