package security

import (
	"crypto/hmac"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// The first byte of a GBCS transaction-id.
const (
	GBCSCommand  = 1
	GBCSResponse = 2
	GBCSAlert    = 3
	// gbcsItem is in no header. It gives encrypted items a key that differs from the MAC's.
	gbcsItem = 4
)

// CheckGBCS returns an error unless m has the transaction-id of the Great
// Britain Companion Specification: a flag and an originator counter.
func (m Message) CheckGBCS() error {
	if id := m.TransactionID; len(id) != 9 || id[0] < GBCSCommand || id[0] > GBCSAlert {
		return fmt.Errorf("the transaction-id %.16X is not that of GBCS: 01 (command), 02 (response) or 03 (alert), then a counter of 8 bytes", id)
	}
	return nil
}

func (m Message) gbcsDerivation() derivation {
	return derivation{
		suite: Suite1, algorithm: []byte{0x60, 0x85, 0x74, 6, 8, 3, 0},
		u: m.Originator, v: m.Recipient, nonce: m.TransactionID, hasNonce: true,
	}
}

// GBCSKeys returns the candidate keys for a GBCS message's MAC. The key of a command
// is agreed between the device and the access control broker, which the message
// does not name. The key of any other message is agreed between its two parties.
func (p *Party) GBCSKeys(m Message) ([][]byte, error) {
	if p.Suite != Suite1 {
		return nil, Errorf(ErrPolicy, "GBCS has suite 1, not suite %d", p.Suite)
	}
	if err := m.CheckGBCS(); err != nil {
		return nil, err
	}
	find := p.staticPairs
	if m.TransactionID[0] == GBCSCommand {
		find = p.brokerPairs
	}
	candidates, err := find(m)
	if err != nil {
		return nil, err
	}
	return agreeAll(candidates, m.agreeGBCS)
}

func (m Message) agreeGBCS(c keyPair) ([]byte, error) {
	k, err := m.gbcsDerivation().agree(c.own, c.peer)
	return k.key, err
}

// GBCSItemKeys returns the candidate keys for the items that the originator of m has
// encrypted for a party. macKey is the key that verified the MAC of m, or nil.
func (p *Party) GBCSItemKeys(m Message, party systitle.Title, counter uint64, macKey []byte) ([][]byte, error) {
	item := Message{Originator: m.Originator, Recipient: party, TransactionID: binary.BigEndian.AppendUint64([]byte{gbcsItem}, counter)}
	reader := Party{Suite: Suite1, Ring: p.Ring}
	candidates, err := reader.staticPairs(item)
	if err != nil {
		return nil, err
	}
	if party != m.Recipient && len(candidates) > 0 && len(candidates) <= MaxPairs {
		// A key without a certificate fits any party, but the one that verified the
		// MAC is known to be the recipient's.
		candidates = slices.DeleteFunc(candidates, func(c keyPair) bool {
			key, err := m.agreeGBCS(c)
			return err == nil && hmac.Equal(key, macKey)
		})
		if len(candidates) == 0 {
			return nil, Errorf(ErrMissing, "the private key-agreement key of the supplementary party %v is needed and was not given", party)
		}
	}
	return agreeAll(candidates, item.agreeGBCS)
}

// brokerPairs assumes that any key-agreement key other than the device's may be the broker's.
func (p *Party) brokerPairs(m Message) ([]keyPair, error) {
	other := func(c Certified) bool { return c.Title != m.Recipient && c.Usage&KeyAgreement != 0 }
	device, err := p.publicKeys(m.Recipient, KeyAgreement)
	certified, uncertified := p.Ring.classifyPrivateKeys(keys.P256, other)
	if found := pairs(slices.Concat(certified, uncertified), device, true); found != nil {
		return found, nil
	}
	// The device's side: its own key, and the broker's certificate.
	var brokers []*keys.PublicKey
	for _, c := range p.Ring.Certified {
		if other(c) && c.Key.Suite() == keys.P256 {
			brokers = append(brokers, c.Key)
		}
	}
	own, _ := p.privateKeys(m.Recipient, KeyAgreement)
	if found := pairs(own, brokers, false); found != nil {
		return found, nil
	}
	if err == nil {
		err = Errorf(ErrMissing, "the access control broker's private key-agreement key is needed and was not given")
	}
	return nil, err
}
