package security

import (
	"bytes"

	"github.com/dlmsca/dlmsca/systitle"
)

// A Challenger is one side of an HLS authentication, as a capture shows it.
type Challenger struct {
	Title     systitle.Title
	Challenge []byte
}

// CheckAnswer checks the answer that prover gave to verifier's challenge, for a
// reader of their traffic. It needs no private key, and finds the suite itself.
func (p Party) CheckAnswer(m Mechanism, prover, verifier Challenger, answer []byte) error {
	info, known := mechanisms[m]
	if !known || !m.IsHLS() {
		return Errorf(ErrMissing, "authentication mechanism %d is unsupported", m)
	}
	if bytes.Equal(prover.Challenge, verifier.Challenge) {
		return Errorf(ErrPolicy, "the two challenges are equal")
	}
	suites := info.suites[:1]
	switch signing := p.Ring.SigningSuites(prover.Title); {
	case m.Signs() && signing != nil:
		suites = signing
	case m.ciphers() && len(answer) > 0 && m.Check(Control(answer[0]).Suite()) == nil:
		suites = []Suite{Control(answer[0]).Suite()}
	}
	h := HLS{party: &p, mechanism: m, own: side{verifier.Title, verifier.Challenge}, peer: side{prover.Title, prover.Challenge}}
	var err error
	for _, suite := range suites {
		p.Suite = suite
		if !m.Signs() {
			if err := p.CheckMechanism(m); err != nil {
				return err
			}
		}
		err = h.Verify(answer)
		if err == nil {
			break
		}
	}
	return err
}
