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
	Suite0 = Suite(security.Suite0) // AES-GCM-128
	Suite1 = Suite(security.Suite1) // AES-GCM-128 and P-256
	Suite2 = Suite(security.Suite2) // AES-GCM-256 and P-384
	Suite8 = Suite(security.Suite8) // Kuznyechik
	Suite9 = Suite(security.Suite9) // Kuznyechik and GOST R 34.10-2012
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

// The mechanisms. HLSAESECB, HLSMD5 and HLSSHA1 are weak, and never a default.
const (
	NoAuthentication = Mechanism(security.NoAuthentication)
	LLS              = Mechanism(security.LLS)
	HLSAESECB        = Mechanism(security.HLSAESECB)
	HLSMD5           = Mechanism(security.HLSMD5)
	HLSSHA1          = Mechanism(security.HLSSHA1)
	HLSGMAC          = Mechanism(security.HLSGMAC)
	HLSSHA256        = Mechanism(security.HLSSHA256)
	HLSECDSA         = Mechanism(security.HLSECDSA)
	HLSCMAC          = Mechanism(security.HLSCMAC)
	HLSStreebog      = Mechanism(security.HLSStreebog)
	HLSGOST          = Mechanism(security.HLSGOST)
)

// parseMechanism reads a mechanism's name, or its number unless it is a weak one.
func parseMechanism(text string) (*Mechanism, error) {
	m, err := security.ParseMechanism(text)
	return new(Mechanism(m)), err
}

// String returns the mechanism's name in a model file: none, lls, aes-ecb, md5,
// sha1, gmac, sha256, ecdsa, cmac, streebog or gost.
func (m Mechanism) String() string { return security.Mechanism(m).String() }

// A Dialect selects which bytes of general-ciphering and general-signing a tag
// or a signature covers. The zero Dialect is DialectIEC in suites 0 to 2, and
// DialectValues in suites 8 and 9.
type Dialect string

// The dialects.
const (
	DialectIEC    = Dialect(protect.IEC)    // the header fields and the content, with their lengths
	DialectValues = Dialect(protect.Values) // the same without lengths
	DialectGurux  = Dialect(protect.Gurux)  // no header under a tag; no content length under a signature
	DialectGBCS   = Dialect(protect.GBCS)   // the messages of Great Britain's smart meters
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
	Authenticated = Protection(security.Authenticated)
	Encrypted     = Protection(security.Encrypted)
	Signed        = Protection(security.Signed)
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
	// counter is not what was required, or that a certificate's key usage
	// does not allow its use.
	ErrPolicy = security.ErrPolicy
	// ErrMissing means that a key, a certificate, a system title or an invocation
	// counter is needed and was not given.
	ErrMissing = security.ErrMissing
)
