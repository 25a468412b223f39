package dlms

import (
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
)

// requestForm returns the form of ciphered requests after the handshake.
func (m *Model) requestForm() Ciphering {
	switch {
	case m.KeySource != UnicastKey:
		return AddressedCiphering
	case m.Compression && m.Ciphering == AnyCiphering:
		return GeneralGloCiphering
	}
	return m.Ciphering
}

// checkCompression refuses a model whose suite or form cannot be compressed.
func (m *Model) checkCompression() error {
	if !m.Compression || !m.ciphers() {
		return nil
	}
	kind := protect.GeneralGloDed
	if m.requestForm() == ServiceSpecificCiphering {
		kind = protect.ServiceSpecific
	}
	return protect.CheckCompression(security.Suite(m.Suite), kind)
}
