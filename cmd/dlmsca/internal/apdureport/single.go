package apdureport

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

const unverifiedWarning = "nothing was verified (--unverified): the content may be forged or changed"

// PrintReadError returns err. With --json it first prints a failed report, so that
// there is always a JSON object.
func PrintReadError(s *cli.Session, err error) error {
	if !s.JSON {
		return err
	}
	if err := s.PrintJSON(newAPDUReport(dlms.Opened{}, err)); err != nil {
		return err
	}
	return err
}

// PrintSingle reports on a file that holds one APDU, and returns why it does not pass.
// require is the value of --require, or nil.
func PrintSingle(s *cli.Session, captured dlms.CapturedAPDU, file []byte, options dlms.OpenOptions, require *dlms.Protection) error {
	opened := captured.Opened
	err := captured.Err
	switch {
	case errors.Is(err, dlms.ErrVerify) && !options.AllowMalformed && opensMalformed(file, options):
		err = hint.With(err, "if the key is certainly right, --require none shows the decrypted bytes")
	case err != nil:
		err = withOpenHint(err, options)
	case opened.Plain == nil:
		err = fmt.Errorf("this %s carries no xDLMS APDU", opened.Carriers[len(opened.Carriers)-1])
	case require == nil && isUnprotected(opened):
		err = unprotectedAPDU(opened)
	}
	report := newAPDUReport(opened, err)
	if dataErr := report.addProtectedData(captured.Data); dataErr != nil {
		err = withOpenHint(dataErr, options)
	}
	if !s.JSON {
		printAPDUReport(s, report)
	} else if err := s.PrintJSON(report); err != nil {
		return err
	}
	if err != nil {
		return err
	}
	if options.Unverified {
		s.Warn(unverifiedWarning)
	} else if !report.Verified {
		s.Warn("the APDU has no tag and no signature: nothing shows who sent it, or that it is unchanged")
	}
	warnOfItems(s, captured)
	warnUnopenedData(s, captured)
	title := options.Sender
	namesTitle := func(l dlms.OpenedLayer) bool { return l.Recipient == title || l.Sender != nil && *l.Sender == title }
	if title != (systitle.Title{}) && len(opened.Layers) > 0 && !slices.ContainsFunc(opened.Layers, namesTitle) {
		s.Warn(fmt.Sprintf("the APDU comes from %v, and does not contain the --title %v", opened.Layers[0].Sender, title))
	}
	return nil
}
