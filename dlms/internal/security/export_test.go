package security

import "github.com/dlmsca/dlmsca/keys"

// The worked examples fix the ephemeral keys, and print intermediate values.

var KDFTree = kdfTree

func (a *Agreement) SetEphemeral(key *keys.PrivateKey) { a.ephemeral = key }

func (p *Party) SendKeyWith(scheme Scheme, m Message, own *keys.PrivateKey) (key, data []byte, err error) {
	return p.sendKey(scheme, m, own)
}

func (s Suite) AlgorithmID() []byte { return s.algorithmID(false) }

func (m Message) OtherInfo(scheme Scheme) []byte {
	return must(m.derivation(Suite1, scheme)).otherInfo()
}

func (m Message) GBCSOtherInfo() []byte { return m.gbcsDerivation().otherInfo() }

func (c Cipher) AAD() []byte {
	_, _, aad, _ := c.prepare()
	return aad
}

func GOSTTag(key, message []byte) []byte { return cmac(key, message)[:TagSize] }
