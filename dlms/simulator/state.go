package simulator

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// keyPairs has a place for each of dlms.SigningKey, AgreementKey and TLSKey.
type keyPairs [3]*keys.PrivateKey

// state is what a real meter keeps during a power failure.
type state struct {
	plainState
	secrets      security.Secrets
	active       keyPairs // certified
	pending      keyPairs // waiting for their certificates
	certificates []*cert.Certificate
	ring         security.KeyRing // of active and certificates
}

// plainState is the part of the state that is stored as it is.
type plainState struct {
	Policy security.Policy `json:"policy"`
	// Floor is the lowest counter that the meter accepts under its guek. As in most
	// meters, all clients share it, whatever their system titles.
	Floor uint32 `json:"floor"`
	// KEKFloors are the same for the wrapped keys of suites 8 and 9.
	KEKFloors map[systitle.Title]uint32 `json:"kek_floors"`
	Next      uint32                    `json:"next"` // the meter's own counter
	Label     []byte                    `json:"label"`
	// RequiredProtection is the attribute of the Data protection object.
	RequiredProtection security.Policy `json:"required_protection,omitempty"`
	// ClientTitle is the value that was written to client_system_title, or nil.
	ClientTitle *systitle.Title `json:"client_title,omitempty"`
	// BroadcastFloors are each sender's lowest acceptable counter under the gbek.
	BroadcastFloors map[systitle.Title]uint32 `json:"broadcast_floors,omitempty"`
	// Accepted identifies the latest layers that no floor protects from replay, oldest first.
	Accepted []string `json:"accepted,omitempty"`
}

const stateVersion = 1

type stateFile struct {
	Version int            `json:"version"`
	Suite   security.Suite `json:"suite"`
	plainState
	Secrets      security.Secrets `json:"secrets"`
	Active       [3][]byte        `json:"active_keys"`
	Fresh        [3][]byte        `json:"fresh_keys"`
	Certificates [][]byte         `json:"certificates"`
}

func (s *state) updateRing() {
	var private []*keys.PrivateKey
	for _, key := range s.active[:dlms.TLSKey] {
		if key != nil {
			private = append(private, key)
		}
	}
	s.ring = security.NewKeyRing(private, s.certificates)
}

func (m *Meter) statePath() string {
	return filepath.Join(m.config.State, m.config.Title.String()+".json")
}

func (m *Meter) load() error {
	model := &m.config.Model
	m.state.secrets = security.Secrets(m.config.Secrets)
	m.state.Policy = security.NewPolicy(security.Protection(model.Protection), security.Protection(model.Replies()))
	if m.config.State == "" {
		return nil
	}
	if _, err := os.Lstat(m.statePath()); errors.Is(err, fs.ErrNotExist) {
		return durable.MkdirAll(m.config.State, 0o700)
	}
	data, err := input.ReadFile(m.statePath(), nil, 8<<20)
	if err != nil {
		return err
	}
	if m.state, err = parseState(data, m.suite); err != nil {
		return input.FileError(m.statePath(), hint.With(err, "move the file away to start with a blank meter"))
	}
	m.saved = data
	return nil
}

func parseState(data []byte, suite security.Suite) (s state, err error) {
	var f stateFile
	if err := json.Unmarshal(data, &f); err != nil || f.Version != stateVersion {
		return s, errors.New("it is damaged, or is not a simulator state file that this version can read")
	}
	if f.Suite != suite {
		return s, fmt.Errorf("it is the state of a meter of suite %d, not %d", f.Suite, suite)
	}
	s = state{plainState: f.plainState, secrets: f.Secrets}
	for _, c := range f.Certificates {
		certificate, err := cert.Parse(c)
		if err != nil {
			return s, err
		}
		s.certificates = append(s.certificates, certificate)
	}
	err = errors.Join(s.active.parse(f.Active), s.pending.parse(f.Fresh))
	s.updateRing()
	return s, err
}

func (p *keyPairs) parse(encoded [3][]byte) (err error) {
	for i := 0; err == nil && i < len(p); i++ {
		if encoded[i] != nil {
			p[i], err = keys.DecodePrivateKey(encoded[i], nil)
		}
	}
	return err
}

func (p *keyPairs) marshal(encoded *[3][]byte) (err error) {
	for i := 0; err == nil && i < len(p); i++ {
		if p[i] != nil {
			encoded[i], err = p[i].Marshal()
		}
	}
	return err
}

// save writes the state if it has changed. It is called before each reply is sent.
func (m *Meter) save() error {
	if m.config.State == "" {
		return nil
	}
	s := &m.state
	f := stateFile{Version: stateVersion, Suite: m.suite, plainState: s.plainState, Secrets: s.secrets}
	for _, c := range s.certificates {
		f.Certificates = append(f.Certificates, c.Raw())
	}
	if err := errors.Join(s.active.marshal(&f.Active), s.pending.marshal(&f.Fresh)); err != nil {
		return err
	}
	data, err := json.MarshalIndent(f, "", "  ")
	if err != nil || bytes.Equal(data, m.saved) {
		return err
	}
	err = durable.Replace(m.statePath(), data, 0o600)
	if err == nil {
		m.saved = data
	}
	return err
}
