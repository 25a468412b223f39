//go:build unix && !linux

package durable

import "errors"

func renameExclusive(_, _ string) error { return errors.ErrUnsupported }
