package profiles

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
)

// The rules of a set compare certificates with each other, so [Set.Add] checks
// them, and they have no check of their own.
var (
	keyRepeated    = rule{"set-key-repeated", Error, certificates, "across a set", "each key for one holder and one profile", nil}
	serialRepeated = rule{"set-serial-repeated", Error, certificates, "RFC 5280 4.1.2.2", "each serial once under one issuer", nil}
	// This is only a warning, since a meter that was given a new key has two.
	titleKeys = rule{"set-title-keys", Warning, certificates &^ cas, "across a set", "one key for each system title and profile", nil}

	setRules = []rule{keyRepeated, serialRepeated, titleKeys}
)

// A Set finds what certificates repeat: a key, a serial under one issuer, or a
// system title with another key. On a production line, these mean a broken random
// generator or a cloned meter. A renewal is none of them, and neither is a second
// copy of a certificate.
//
// For each certificate it keeps only short hashes, and a Place that names the
// certificate in later findings. The zero Set is empty. It is not safe for
// concurrent use.
type Set[Place fmt.Stringer] struct {
	members                  []setMember[Place]
	byKey, bySerial, byTitle map[shortHash]uint32 // the index of the first member with each
}

type setMember[Place any] struct {
	place           Place
	tbs, key, owner shortHash
}

// A shortHash has 96 bits, so that even a billion certificates are very unlikely
// to collide by chance.
type shortHash [12]byte

func hashOf(parts ...[]byte) shortHash {
	joined := make([]byte, 0, 1024)
	for _, part := range parts {
		joined = binary.AppendUvarint(joined, uint64(len(part)))
		joined = append(joined, part...)
	}
	sum := sha256.Sum256(joined)
	return shortHash(sum[:len(shortHash{})])
}

// Add puts a certificate in the set, and returns its conflicts with earlier ones.
// If it is not in use, for example because it is revoked, its system title may
// have another key.
func (s *Set[Place]) Add(c *cert.Certificate, place Place, inUse bool) (findings Findings) {
	if s.byKey == nil {
		s.byKey = map[shortHash]uint32{}
		s.bySerial = map[shortHash]uint32{}
		s.byTitle = map[shortHash]uint32{}
	}
	profile := Detect(c)
	holder, err := HolderOf(c)
	hasTitle := err == nil && !profile.IsCA()
	member := setMember[Place]{place: place, tbs: hashOf(c.RawTBS()), key: keyHash(c)}
	if hasTitle {
		member.owner = hashOf(holder.Title[:], []byte(profile))
	} else { // a root shares its name and key with its link and cross-certificates
		member.owner = hashOf(c.Subject().Raw())
	}
	s.members = append(s.members, member)

	if first := s.first(s.byKey, member.key); first.owner != member.owner {
		findings = append(findings, keyRepeated.finding(found("the key of %v, which is for another holder or profile", first.place)))
	}
	if first := s.first(s.bySerial, hashOf(c.Issuer().Raw(), c.Serial().Bytes())); first.tbs != member.tbs {
		findings = append(findings, serialRepeated.finding(found("the issuer and the serial %.64s of %v", c.Serial(), first.place)))
	}
	if !hasTitle || !inUse {
		return findings
	}
	if first := s.first(s.byTitle, hashOf(member.owner[:], []byte(holder.Role))); first.key != member.key {
		findings = append(findings, titleKeys.finding(found("another %v key for %v than in %v", profile, holder, first.place)))
	}
	return findings
}

// first returns the first member with a hash. If there is none, that is the newest.
func (s *Set[Place]) first(index map[shortHash]uint32, hash shortHash) *setMember[Place] {
	i, known := index[hash]
	if !known {
		i = uint32(len(s.members) - 1)
		index[hash] = i
	}
	return &s.members[i]
}

// keyHash is the same for each encoding of a key, such as a compressed point.
func keyHash(c *cert.Certificate) shortHash {
	key, err := c.PublicKey()
	if err != nil || key.Suite() == 0 {
		return hashOf(c.RawPublicKey())
	}
	return hashOf(key.Point())
}
