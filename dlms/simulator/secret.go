package simulator

import (
	"bytes"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
)

// maxSecret is the longest HLS secret or password, as in a key file.
const maxSecret = 256

func parseSecret(value axdr.Data) ([]byte, error) {
	secret, err := value.AsOctets()
	if err != nil || len(secret) == 0 || len(secret) > maxSecret {
		return nil, refuse(apdu.TypeUnmatched, "a secret is a string of 1 to %d bytes", maxSecret)
	}
	return bytes.Clone(secret), nil
}

// changePassword writes the attribute "secret". It applies from the next association.
func (a *association) changePassword(value axdr.Data) error {
	password, err := parseSecret(value)
	if err != nil {
		return err
	}
	a.meter.state.secrets.Password = password
	return nil
}

// changeHLSSecret is change_HLS_secret. It refuses a secret that the association's
// mechanism could not use.
func (a *association) changeHLSSecret(parameter axdr.Data) error {
	secret, err := parseSecret(parameter)
	if err != nil {
		return err
	}
	trial := a.party
	trial.Secrets.HLSSecret = secret
	if err := trial.CheckMechanism(a.mechanism); err != nil {
		return wrongType(err)
	}
	a.meter.state.secrets.HLSSecret = secret
	return nil
}
