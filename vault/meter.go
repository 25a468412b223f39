package vault

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Name is the name of one of a meter's secrets, as in a key file.
type Name string

// The names of a meter's secrets.
const (
	GUEK      Name = "guek"       // global unicast encryption key
	GAK       Name = "gak"        // authentication key
	GBEK      Name = "gbek"       // global broadcast encryption key
	KEK       Name = "kek"        // master key
	HLSSecret Name = "hls_secret" // the secret of high-level security
	Password  Name = "password"   // the password of low-level security
)

// Names returns every name, in the order in which a meter's keys are listed.
func Names() []Name { return []Name{GUEK, GAK, GBEK, KEK, HLSSecret, Password} }

// maxSecret is the limit of key files, for an HLS secret or a password.
const maxSecret = 256

// Check reports why a value cannot be the secret with this name.
func (n Name) Check(value []byte) error {
	size := len(value)
	switch n {
	case GUEK, GAK, GBEK, KEK:
		if size != dlms.Suite0.KeySize() && size != dlms.Suite2.KeySize() && size != dlms.Suite8.KeySize() {
			return fmt.Errorf("the %s has %d bytes, but a key has 16 (suites 0 and 1), 32 (suite 2) or 64 (suites 8 and 9)", n, size)
		}
	case HLSSecret, Password:
		if size == 0 || size > maxSecret {
			return fmt.Errorf("the %s has %d bytes, but it must have 1 to %d", n, size, maxSecret)
		}
	default:
		return fmt.Errorf("unknown key name %.20q: the names are guek, gak, gbek, kek, hls_secret and password", string(n))
	}
	return nil
}

// field returns the place of this secret in s. The name must be one of [Names].
func (n Name) field(s *dlms.Secrets) *[]byte {
	places := []*[]byte{&s.GUEK, &s.GAK, &s.GBEK, &s.KEK, &s.HLSSecret, &s.Password}
	return places[slices.Index(Names(), n)]
}

// An Origin says how the vault got a key.
type Origin string

// The origins of a key.
const (
	// Initial is a key with which the meter was first reached. Other meters of
	// the production line may share it.
	Initial  Origin = "initial"
	Imported Origin = "imported" // from a key table or a key file
	Shipped  Origin = "shipped"  // from a shipment, so the supplier knows it too
	Rekeyed  Origin = "rekeyed"  // given to the meter and confirmed with this vault
)

// A Key is one secret of a meter, with its history. Printing it shows nothing secret.
type Key struct {
	Name Name
	// Value is the key that the meter is known to hold. It is nil if there are only candidates.
	Value  []byte
	Origin Origin
	// Since is when Value was set, to the millisecond. Each new value has a later time.
	Since time.Time
	// Candidates are the keys of an unfinished change. The meter holds one of
	// them, or still holds Value.
	Candidates [][]byte
	// Earlier holds every other value and candidate that this key has had, oldest first.
	Earlier [][]byte
}

// Format implements [fmt.Formatter].
func (k Key) Format(f fmt.State, _ rune) { fmt.Fprintf(f, "%s (secret)", k.Name) }

// has reports whether value is, was or may become this key.
func (k *Key) has(value []byte) bool {
	return bytes.Equal(k.Value, value) || contains(k.Candidates, value) || contains(k.Earlier, value)
}

func contains(list [][]byte, value []byte) bool {
	return slices.ContainsFunc(list, func(v []byte) bool { return bytes.Equal(v, value) })
}

// keep adds to Earlier those of the values that the key no longer has.
func (k *Key) keep(values ...[]byte) {
	for _, value := range values {
		if len(value) > 0 && !k.has(value) {
			k.Earlier = append(k.Earlier, value)
		}
	}
}

// replace sets a new value. Since rises even if the clock has gone back,
// because the receiver of a shipment uses it to tell which key is newer.
func (k *Key) replace(value []byte, origin Origin, since time.Time) {
	old := k.Value
	k.Value = bytes.Clone(value)
	k.Origin = origin
	k.Earlier = slices.DeleteFunc(k.Earlier, func(earlier []byte) bool { return bytes.Equal(earlier, value) })
	k.keep(old)
	since = since.UTC().Truncate(time.Millisecond)
	if !since.After(k.Since) {
		since = k.Since.Add(time.Millisecond)
	}
	k.Since = since
}

func (k *Key) setCandidates(candidates [][]byte) {
	old := k.Candidates
	k.Candidates = candidates
	k.keep(old...)
}

// A Supplier is the company that shipped a meter. The zero Supplier means that
// the meter came in no shipment.
type Supplier struct {
	Name string           // the subject of its root CA, for messages
	Key  keys.Fingerprint // the key of its root CA, which identifies it
}

// A Meter is what the vault knows of one meter. Printing it shows nothing secret.
type Meter struct {
	Title    systitle.Title
	Lot      string
	Supplier Supplier
	Keys     []Key // in the order of [Names]
}

// NewMeter returns a meter that has the given secrets, for [Vault.Import].
func NewMeter(title systitle.Title, lot string, secrets dlms.Secrets) *Meter {
	m := &Meter{Title: title, Lot: lot}
	for _, name := range Names() {
		if value := *name.field(&secrets); len(value) > 0 {
			m.Keys = append(m.Keys, Key{Name: name, Value: value})
		}
	}
	return m
}

// Key returns the key with a name. If the meter has none, only the result's Name is set.
func (m *Meter) Key(name Name) Key {
	for _, k := range m.Keys {
		if k.Name == name {
			return k
		}
	}
	return Key{Name: name}
}

// Secrets returns the keys that the meter is known to hold.
func (m *Meter) Secrets() dlms.Secrets {
	var s dlms.Secrets
	for _, name := range Names() {
		*name.field(&s) = m.Key(name).Value
	}
	return s
}

// Unfinished returns the names of the keys that have candidates.
func (m *Meter) Unfinished() []Name {
	var names []Name
	for _, k := range m.Keys {
		if len(k.Candidates) > 0 {
			names = append(names, k.Name)
		}
	}
	return names
}

// setKey adds or replaces a key.
func (m *Meter) setKey(k Key) {
	m.Keys = slices.DeleteFunc(m.Keys, func(old Key) bool { return old.Name == k.Name })
	m.Keys = append(m.Keys, k)
	order := Names()
	slices.SortFunc(m.Keys, func(a, b Key) int { return slices.Index(order, a.Name) - slices.Index(order, b.Name) })
}

// A MeterError is a problem with one meter.
type MeterError struct {
	Title systitle.Title
	Err   error
}

func (e *MeterError) Error() string { return fmt.Sprintf("meter %v: %v", e.Title, e.Err) }
func (e *MeterError) Unwrap() error { return e.Err }

// A Refusal lists the meters because of which nothing was done.
type Refusal []*MeterError

// shownProblems is how many problems the message of a [Refusal] quotes.
const shownProblems = 3

func (r Refusal) Error() string {
	var parts []string
	for _, problem := range r[:min(len(r), shownProblems)] {
		parts = append(parts, problem.Error())
	}
	if len(r) > shownProblems {
		parts = append(parts, fmt.Sprintf("and %d more", len(r)-shownProblems))
	}
	return strings.Join(parts, "; ")
}

// Hint returns the next step for the first problem, or "".
func (r Refusal) Hint() string {
	if len(r) == 0 {
		return ""
	}
	return hint.Of(r[0])
}

// Refused tells a refusal from a failure.
func (r Refusal) Refused() bool { return true }
