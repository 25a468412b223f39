package apdureport

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// withOpenHint names the flag that is most likely to help.
func withOpenHint(err error, options dlms.OpenOptions) error {
	secrets := options.Secrets
	lacksGAK := len(secrets.GAK) == 0 && len(secrets.GUEK) > 0 && len(secrets.GUEK) < dlms.Suite8.KeySize()
	switch {
	case hint.Of(err) != "":
		return err
	case errors.Is(err, dlms.ErrMissing):
		return hint.With(err, "give symmetric keys with --keys, the sender with --title, private keys with --key and certificates with --cert")
	case errors.Is(err, dlms.ErrVerify) && lacksGAK && !options.Unverified:
		return hint.With(err, "without the gak, --unverified decrypts and verifies nothing")
	}
	return err
}

// opensMalformed reports whether an APDU was refused only because its plaintext is not
// a well-formed APDU.
func opensMalformed(file []byte, options dlms.OpenOptions) bool {
	options.Require = 0
	options.AllowMalformed = true
	options.ReplayState = "" // this trial must record nothing
	capture, err := dlms.OpenCapture(file, options)
	return err == nil && capture.APDUs[0].Err == nil
}

// isUnprotected reports whether there is an xDLMS APDU, and no layer protects it.
func isUnprotected(opened dlms.Opened) bool {
	protects := func(l dlms.OpenedLayer) bool { return l.Protection != 0 }
	return opened.Plain != nil && !slices.ContainsFunc(opened.Layers, protects)
}

func unprotectedAPDU(opened dlms.Opened) error {
	err := fmt.Errorf("this %s is not protected", cmp.Or(opened.Name, "message"))
	return cli.Refusal(hint.With(err, "to show it anyway, add --require none"))
}

// IsFailedCheck reports whether err means that an APDU was readable, but did not pass.
func IsFailedCheck(err error) bool {
	return errors.Is(err, dlms.ErrVerify) || errors.Is(err, dlms.ErrPolicy) || cli.IsRefusal(err)
}
