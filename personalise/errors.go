package personalise

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// A refusal means that the meter or the CA said no, as a [ca.Refusal] does. Any other
// error leaves the answer unknown.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

func (refusal) Refused() bool { return true }

// refuse returns a refusal whose hint is step.
func refuse(step hint.Step, format string, args ...any) error {
	return hint.Suggest(refusal{fmt.Errorf(format, args...)}, step)
}

func isRefusal(err error) bool {
	var r interface{ Refused() bool }
	return errors.As(err, &r) && r.Refused()
}

// inStep puts the name of the step before an error. It marks the error as a refusal if
// the meter refused the request, or did not store a certificate.
func inStep(err error, step string, args ...any) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, dlms.ErrRefused) || errors.Is(err, dlms.ErrNotStored) {
		err = refusal{err}
	}
	return fmt.Errorf("%s: %w", fmt.Sprintf(step, args...), err)
}

// A stationError is a failure of the CA or of the disk. Every other meter would fail
// in the same way, so it stops a run.
type stationError struct{ error }

func (f stationError) Unwrap() error { return f.error }

// asStationError marks err as a stationError, unless it is nil or a refusal.
func asStationError(err error) error {
	if err == nil || isRefusal(err) {
		return err
	}
	return stationError{err}
}

func hasCause(err error, cause ca.Cause) bool {
	r, ok := errors.AsType[*ca.Refusal](err)
	return ok && r.Cause == cause
}

func isNotFound(err error) bool { return hasCause(err, ca.NotFound) }
