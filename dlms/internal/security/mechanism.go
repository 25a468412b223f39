package security

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A Mechanism is an authentication mechanism: the last number of its name,
// 2.16.756.5.8.2.n.
type Mechanism byte

// The mechanisms. The standard leaves number 2 to each manufacturer, and
// HLSAESECB is the form that is common in practice.
const (
	NoAuthentication Mechanism = 0
	LLS              Mechanism = 1
	HLSAESECB        Mechanism = 2
	HLSMD5           Mechanism = 3
	HLSSHA1          Mechanism = 4
	HLSGMAC          Mechanism = 5
	HLSSHA256        Mechanism = 6
	HLSECDSA         Mechanism = 7
	HLSCMAC          Mechanism = 8
	HLSStreebog      Mechanism = 9
	HLSGOST          Mechanism = 10
)

var aesSuites = []Suite{Suite0, Suite1, Suite2}

var mechanisms = map[Mechanism]struct {
	name   string
	suites []Suite
}{
	NoAuthentication: {"none", Suites},
	LLS:              {"lls", Suites},
	HLSAESECB:        {"aes-ecb", aesSuites},
	HLSMD5:           {"md5", aesSuites},
	HLSSHA1:          {"sha1", aesSuites},
	HLSGMAC:          {"gmac", aesSuites},
	HLSSHA256:        {"sha256", aesSuites},
	HLSECDSA:         {"ecdsa", []Suite{Suite1, Suite2}},
	// R 1323565.1.032, 7.5, gives each of these to one suite.
	HLSCMAC:     {"cmac", []Suite{Suite8}},
	HLSStreebog: {"streebog", []Suite{Suite9}},
	HLSGOST:     {"gost", []Suite{Suite9}},
}

// ParseMechanism reads a mechanism's name, with or without "hls-", or its
// number. The weak mechanisms must be asked for by name.
func ParseMechanism(text string) (Mechanism, error) {
	name := strings.TrimPrefix(strings.ReplaceAll(strings.ToLower(strings.TrimSpace(text)), "-", ""), "hls")
	for m, info := range mechanisms {
		byNumber := name == strconv.Itoa(int(m))
		if byNumber && m.IsWeak() {
			return 0, fmt.Errorf("mechanism %d is weak: ask for it by its name, %v", m, m)
		}
		if byNumber || name == strings.ReplaceAll(info.name, "-", "") {
			return m, nil
		}
	}
	return 0, fmt.Errorf("%.20q is not an authentication mechanism: use none, lls, gmac, sha256, ecdsa, cmac, streebog, gost, aes-ecb, md5 or sha1", text)
}

// String returns the name that [ParseMechanism] reads.
func (m Mechanism) String() string {
	if info, ok := mechanisms[m]; ok {
		return info.name
	}
	return strconv.Itoa(int(m))
}

// IsHLS reports whether m exchanges challenges.
func (m Mechanism) IsHLS() bool { return m > LLS }

// IsWeak reports whether m is AES-ECB, MD5 or SHA-1, which no default may choose
// or accept. Their answers depend on neither system title nor direction.
func (m Mechanism) IsWeak() bool { return m == HLSAESECB || m == HLSMD5 || m == HLSSHA1 }

// UsesHLSSecret reports whether m's answers depend on the HLS secret.
func (m Mechanism) UsesHLSSecret() bool { return m.IsWeak() || m == HLSSHA256 || m == HLSStreebog }

// Signs reports whether m proves identity with a certified key.
func (m Mechanism) Signs() bool { return m == HLSECDSA || m == HLSGOST }

// Check returns an error unless m is known and may be used with the suite.
func (m Mechanism) Check(s Suite) error {
	info, ok := mechanisms[m]
	if !ok {
		return fmt.Errorf("authentication mechanism %d is unsupported", m)
	}
	if !slices.Contains(info.suites, s) {
		return Errorf(ErrPolicy, "authentication mechanism %v is not allowed in suite %d, whose default is %v", m, s, s.Mechanism())
	}
	return nil
}

// Mechanism returns the suite's default mechanism, which needs no certificate.
func (s Suite) Mechanism() Mechanism {
	switch s {
	case Suite8:
		return HLSCMAC
	case Suite9:
		return HLSStreebog
	}
	return HLSGMAC
}

// NewChallenge returns a random challenge of the default size.
func (m Mechanism) NewChallenge() []byte {
	if m.Signs() {
		return random(32)
	}
	return random(16)
}

// CheckChallenge returns an error unless a challenge has a size that the
// mechanism allows (Green Book table 42; R 1323565.1.032, table 12).
func (m Mechanism) CheckChallenge(challenge []byte) error {
	const most = 64
	least := 8
	if m.Signs() {
		least = 32
	}
	if n := len(challenge); n < least || n > most {
		return Errorf(ErrPolicy, "a challenge has %d bytes, but mechanism %v needs %d to %d", n, m, least, most)
	}
	return nil
}
