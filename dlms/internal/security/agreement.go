package security

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// An Agreement is one run of C(2e,0s), the scheme that replaces a global key
// through the key_agreement method. Both roles take the same steps:
//
//	client: Offer →             Receive   Confirmation →              Confirm, Key
//	server:   Receive, Offer →              Confirm, Confirmation →   Key
//
// The steps of confirmation belong to suite 9 alone: see [Agreement.Confirms].
// An Agreement cannot be used again after a step has failed.
type Agreement struct {
	// Gurux derives a master key with the AlgorithmID of an encryption key, as
	// that software does. Set it before Receive.
	Gurux bool

	party     *Party
	role      Role
	peer      keyShare
	id        KeyID
	ephemeral *keys.PrivateKey
	derived   derived
	others    [][]byte
	state     agreementState
}

type agreementState int

const (
	offered agreementState = iota
	unconfirmed
	agreed
	failed
)

var errOutOfOrder = errors.New("the steps of the key agreement are out of order")

// NewAgreement generates an ephemeral key pair, to agree the key id with peer. It
// needs the party's signing key and the peer's signing certificate.
func (p *Party) NewAgreement(role Role, peer systitle.Title, id KeyID) (*Agreement, error) {
	if err := p.Suite.CheckKeyID(id); err != nil {
		return nil, err
	}
	if p.Suite.IsGOST() && id == GBEK {
		return nil, fmt.Errorf("suite %d agrees only the guek and the kek (R 1323565.1.032, 7.4.1): transfer the gbek instead", p.Suite)
	}
	if peer == p.Title {
		return nil, Errorf(ErrPolicy, "both parties have the system title %v", peer)
	}
	if _, err := p.ownKey(Signing); err != nil {
		return nil, err
	}
	if _, err := p.publicKeys(peer, Signing); err != nil {
		return nil, err
	}
	ephemeral, err := p.Suite.generate()
	if err != nil {
		return nil, err
	}
	return &Agreement{party: p, role: role, peer: keyShare{title: peer}, id: id, ephemeral: ephemeral}, nil
}

// Confirms reports whether key_agreement_confirmation must follow.
func (a *Agreement) Confirms() bool { return a.party.Suite.IsGOST() }

func (a *Agreement) own() keyShare { return keyShare{a.party.Title, a.ephemeral.Public()} }

// Offer returns this party's key_data.
func (a *Agreement) Offer() ([]byte, error) {
	point := a.own().key.Point()
	if a.Confirms() {
		return point, nil
	}
	signature, err := a.party.Sign(slices.Concat([]byte{byte(a.id)}, point))
	if err != nil {
		return nil, err
	}
	return slices.Concat(point, signature), nil
}

// Receive checks the peer's key_data, and derives the key.
func (a *Agreement) Receive(keyData []byte) (err error) {
	if a.state != offered {
		return errOutOfOrder
	}
	a.state = failed
	suite := a.party.Suite
	size := 2 * suite.PointSize() // a public key and a signature
	next := agreed
	if a.Confirms() {
		size = suite.PointSize()
		next = unconfirmed
	}
	if len(keyData) != size {
		return fmt.Errorf("the key_data has %d bytes, but in suite %d it has %d", len(keyData), suite, size)
	}
	point := keyData[:suite.PointSize()]
	signature := keyData[suite.PointSize():]
	a.peer.key, err = suite.parsePoint(point)
	if err != nil {
		return err
	}
	if !a.Confirms() {
		if err := a.party.Verify(a.peer.title, slices.Concat([]byte{byte(a.id)}, point), signature); err != nil {
			return fmt.Errorf("the ephemeral key: %w", err)
		}
	}
	master := a.id == KEK && (!a.Gurux || suite.IsGOST())
	d := derivation{suite: suite, algorithm: suite.algorithmID(master), u: a.party.Title, v: a.peer.title}
	if a.role == Server {
		d.u, d.v = d.v, d.u
	}
	a.derived, err = d.agree(a.ephemeral, a.peer.key)
	if err != nil {
		return err
	}
	for _, algorithm := range suite.knownAlgorithmIDs(a.id == KEK) {
		if bytes.Equal(algorithm, d.algorithm) {
			continue
		}
		other := d
		other.algorithm = algorithm
		key, err := other.agree(a.ephemeral, a.peer.key)
		if err != nil {
			return err
		}
		a.others = append(a.others, key.key)
	}
	a.state = next
	return nil
}

// prefix is the key_id as an A-XDR enum, which only the client signs.
func (a *Agreement) prefix(signer Role) []byte {
	if signer == Client {
		return []byte{0x16, byte(a.id)}
	}
	return nil
}

// Confirmation returns this party's key_confirmation_data.
func (a *Agreement) Confirmation() ([]byte, error) {
	ready := a.state == agreed || a.state == unconfirmed && a.role == Client
	if !ready || !a.Confirms() {
		return nil, errOutOfOrder
	}
	signature, err := a.party.Sign(signedShares(a.prefix(a.role), a.own(), a.peer))
	if err != nil {
		return nil, err
	}
	return append(signature, a.derived.tag(nil, a.own(), a.peer)...), nil
}

// Confirm checks the peer's key_confirmation_data.
func (a *Agreement) Confirm(data []byte) error {
	if a.state != unconfirmed {
		return errOutOfOrder
	}
	a.state = failed
	n := a.party.Suite.PointSize()
	if len(data) != n+TagSize {
		return fmt.Errorf("the key_confirmation_data has %d bytes, not %d", len(data), n+TagSize)
	}
	if err := a.party.Verify(a.peer.title, signedShares(a.prefix(!a.role), a.peer, a.own()), data[:n]); err != nil {
		return fmt.Errorf("the key confirmation: %w", err)
	}
	if err := a.derived.checkTag(data[n:], nil, a.peer, a.own()); err != nil {
		return err
	}
	a.state = agreed
	return nil
}

// Key returns the agreed key, once the peer has proved who it is.
func (a *Agreement) Key() ([]byte, error) {
	if a.state != agreed {
		return nil, errOutOfOrder
	}
	return a.derived.key, nil
}

// Pending returns the key after Receive, confirmed or not, and otherwise nil.
// A client saves it before its confirmation makes the server change keys. It
// must not be used until [Agreement.Key] returns it.
func (a *Agreement) Pending() []byte {
	if a.state == failed {
		return nil
	}
	return a.derived.key
}

// OtherKeys returns the keys that the peer may have derived in place of
// [Agreement.Key], if it uses another of the known AlgorithmIDs.
func (a *Agreement) OtherKeys() [][]byte { return a.others }
