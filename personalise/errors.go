package personalise

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// A refusal is a definite no, as a [ca.Refusal] is.
type refusal struct{ error }

func (r refusal) Unwrap() error { return r.error }

func (refusal) Refused() bool { return true }

func refuse(fix, format string, args ...any) error {
	return hint.With(refusal{fmt.Errorf(format, args...)}, "%s", fix)
}

func isRefusal(err error) bool {
	var r interface{ Refused() bool }
	return errors.As(err, &r) && r.Refused()
}

// inStep names the step of an error, and marks a meter's no as a refusal.
func inStep(err error, step string, args ...any) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, dlms.ErrRefused) || errors.Is(err, dlms.ErrNotStored) {
		err = refusal{err}
	}
	return fmt.Errorf("%s: %w", fmt.Sprintf(step, args...), err)
}

// A stationError is a failure of the CA or of the disk, which no other meter
// would escape.
type stationError struct{ error }

func (f stationError) Unwrap() error { return f.error }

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
