package simulator

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/keys"
)

func keyType(parameter axdr.Data) (dlms.KeyType, error) {
	n, err := parameter.AsEnum()
	if err != nil || dlms.KeyType(n) > dlms.TLSKey {
		return 0, refuse(apdu.TypeUnmatched, "the type of key pair is an enum from 0 to 2")
	}
	return dlms.KeyType(n), nil
}

func (m *Meter) generateKeyPair(parameter axdr.Data) error {
	t, err := keyType(parameter)
	if err != nil {
		return err
	}
	curve := keys.Suite(m.suite)
	if m.hasFault(WrongCurve) {
		curve = map[keys.Suite]keys.Suite{keys.P256: keys.P384, keys.P384: keys.P256, keys.GOST: keys.P256}[curve]
	}
	m.state.pending[t], err = keys.Generate(curve)
	return err
}

func (m *Meter) generateCSR(parameter axdr.Data) (*axdr.Data, error) {
	t, err := keyType(parameter)
	if err != nil {
		return nil, err
	}
	key := m.state.pending[t]
	title := m.config.Title
	if key == nil {
		key = m.state.active[t]
	}
	if key == nil {
		return nil, refuse(apdu.ObjectUnavailable, "the meter has no %v key pair", t)
	}
	if m.hasFault(WrongTitle) {
		title[len(title)-1] ^= 0xFF
	}
	request, err := csr.New(key, title)
	if err != nil {
		return nil, err
	}
	return new(axdr.Octets(request.Raw())), nil
}

// entityID returns a certificate's identification by entity. CAs have no system title,
// so they all have the same one.
func (m *Meter) entityID(c *cert.Certificate) setup.ID {
	id := setup.ID{Entity: byte(dlms.CAEntity), Type: byte(dlms.KeyTypeOf(c))}
	if !c.IsCA() {
		id.Entity = byte(dlms.ClientEntity)
		id.Title, _ = c.Title()
		if id.Title == m.config.Title {
			id.Entity = byte(dlms.MeterEntity)
		}
	}
	return id
}

func (m *Meter) matches(c *cert.Certificate, id setup.ID) bool {
	if id.Serial != nil {
		return setup.MatchesSerial(id.Serial, c.Serial()) && bytes.Equal(id.Issuer, c.Issuer().Raw())
	}
	entity := m.entityID(c)
	return !c.IsCA() && entity.Entity == id.Entity && entity.Type == id.Type && entity.Title == id.Title
}

func (m *Meter) isOwn(c *cert.Certificate) bool {
	return m.entityID(c).Entity == byte(dlms.MeterEntity)
}

func contains(list []*cert.Certificate, c *cert.Certificate) bool {
	return slices.ContainsFunc(list, func(other *cert.Certificate) bool { return bytes.Equal(other.Raw(), c.Raw()) })
}

// listCertificates is the attribute "certificates", with whole DER elements in
// its strings. Trust anchors are among them (Green Book 9.2.6.6.2).
func (m *Meter) listCertificates() axdr.Data {
	var items []axdr.Data
	for _, c := range slices.Concat(m.config.Anchors, m.state.certificates) {
		entity := m.entityID(c)
		altName, _ := c.Extensions().Find(cert.OIDSubjectAltName())
		items = append(items, setup.Info{
			Entity: entity.Entity, Type: entity.Type, Serial: setup.SerialElement(c.Serial()),
			Issuer: c.Issuer().Raw(), Subject: c.Subject().Raw(), AltName: altName.Value,
		}.Data())
	}
	return axdr.Array(items...)
}

// signingCertificate returns the meter's own signing certificate in DER, or nil.
func (m *Meter) signingCertificate() []byte {
	for _, c := range m.state.certificates {
		if m.isOwn(c) && dlms.KeyTypeOf(c) == dlms.SigningKey {
			return c.Raw()
		}
	}
	return nil
}

// validate finds a valid path from a certificate to a trust anchor, with only
// keys that the meter's suite handles: P-256 in suite 1, and P-384 as well in
// suite 2 (Green Book Table 33).
func (m *Meter) validate(c *cert.Certificate) error {
	checkCurves := func(path *chain.Path) error {
		for _, link := range path.Certificates {
			key, err := link.PublicKey()
			if err != nil {
				return err
			}
			if !keys.Suite(m.suite).Certifies(key.Suite()) {
				return fmt.Errorf("the key of %v is %v, and the meter's suite is %d (Green Book Table 33)", link.Subject(), key, m.suite)
			}
		}
		return nil
	}
	anchors, err := m.anchorsFor(c)
	if err != nil {
		return err
	}
	_, err = chain.Verify(c, chain.Options{Anchors: anchors, Intermediates: m.state.certificates, Accept: checkCurves})
	return err
}

func (m *Meter) importCertificate(parameter axdr.Data) error {
	der, err := parameter.AsOctets()
	if err != nil {
		return wrongType(err)
	}
	c, err := cert.Parse(bytes.Clone(der))
	if err != nil {
		return wrongType(err)
	}
	key, err := c.PublicKey()
	if err != nil {
		return err
	}
	if contains(m.config.Anchors, c) || c.Subject().Equal(c.Issuer()) && c.CheckSignature(key) == nil {
		return refuse(apdu.Denied, "a trust anchor cannot be imported (Green Book 9.2.6.6.2)")
	}
	if err := m.validate(c); err != nil {
		return err
	}
	if !c.IsCA() {
		if err := m.checkEndEntity(c, key); err != nil {
			return err
		}
	}
	s := &m.state
	kept := slices.DeleteFunc(slices.Clone(s.certificates), func(old *cert.Certificate) bool {
		return bytes.Equal(old.Raw(), c.Raw()) || m.matches(old, m.entityID(c))
	})
	if len(kept) >= maxCertificates {
		return fmt.Errorf("the meter has room for %d certificates", maxCertificates)
	}
	if t := dlms.KeyTypeOf(c); m.isOwn(c) && isKeyOf(s.pending[t], key) {
		s.active[t] = s.pending[t]
		s.pending[t] = nil
	}
	s.certificates = slices.Concat(kept, []*cert.Certificate{c})
	s.updateRing()
	if c.IsCA() && m.hasFault(FalseRefusal) {
		return refuse(apdu.ClassInconsistent, "the fault %s is simulated", FalseRefusal)
	}
	return nil
}

func isKeyOf(private *keys.PrivateKey, public *keys.PublicKey) bool {
	return private != nil && private.Public().Equal(public)
}

func (m *Meter) checkEndEntity(c *cert.Certificate, key *keys.PublicKey) error {
	_, err := c.Title()
	switch t := dlms.KeyTypeOf(c); {
	case err != nil:
		return err
	case t == dlms.OtherKey:
		return errors.New("the key usage is neither digitalSignature nor keyAgreement")
	case m.isOwn(c) && !isKeyOf(m.state.pending[t], key) && !isKeyOf(m.state.active[t], key):
		return fmt.Errorf("the certificate is not for the meter's %v key", t)
	}
	return nil
}

func (m *Meter) find(parameter axdr.Data) (*cert.Certificate, error) {
	id, err := setup.ParseID(parameter)
	if err != nil {
		return nil, wrongType(err)
	}
	for _, c := range slices.Concat(m.config.Anchors, m.state.certificates) {
		if m.matches(c, id) {
			return c, nil
		}
	}
	return nil, refuse(apdu.ObjectUnavailable, "the meter has no such certificate")
}

func (m *Meter) exportCertificate(parameter axdr.Data) (*axdr.Data, error) {
	c, err := m.find(parameter)
	if err != nil {
		return nil, err
	}
	der := bytes.Clone(c.Raw())
	if m.isOwn(c) && m.hasFault(WrongExport) {
		der[len(der)-1] ^= 1
	}
	return new(axdr.Octets(der)), nil
}

func (m *Meter) removeCertificate(parameter axdr.Data) error {
	c, err := m.find(parameter)
	if err != nil {
		return err
	}
	if contains(m.config.Anchors, c) {
		return refuse(apdu.Denied, "a trust anchor cannot be removed (Green Book 9.2.6.6.2)")
	}
	s := &m.state
	if t := dlms.KeyTypeOf(c); m.isOwn(c) && t <= dlms.TLSKey {
		s.active[t] = nil // Green Book 9.2.6.6.7
	}
	s.certificates = slices.DeleteFunc(s.certificates, func(other *cert.Certificate) bool { return other == c })
	s.updateRing()
	return nil
}
