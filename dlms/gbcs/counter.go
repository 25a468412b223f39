package gbcs

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/counterfile"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

const maxCounter = math.MaxUint64

// isTopUpCounter reports whether a counter is reserved for prepayment top-ups.
func isTopUpCounter(counter uint64) bool { return uint32(counter) == 0 }

// reserveCounter records the next originator counter of a sender for the device, and
// returns it. Later counters will also be higher than floor.
func (o Options) reserveCounter(sender systitle.Title, floor uint64) (counter uint64, err error) {
	if o.Counters == "" {
		return 0, security.Errorf(dlms.ErrMissing, "a command needs a folder that records originator counters, and none was given")
	}
	folder := filepath.Join(o.Counters, "gbcs")
	if err := durable.MkdirAll(folder, 0o700); err != nil {
		return 0, hint.Suggest(fmt.Errorf("recording the originator counter: %w", err), hint.GBCSCheckCountersFolder)
	}
	// A sender has 256 files, so that a command rewrites only a small part of the record.
	path := filepath.Join(folder, fmt.Sprintf("%v-%02X", sender, o.Device[len(o.Device)-1]))
	var refused error
	err = counterfile.Update(path, "originator counters", func(last counterfile.Counters) error {
		counter, refused = o.nextCounter(sender, last)
		if refused == nil {
			last[o.Device.String()] = max(counter, floor)
		}
		return refused
	})
	switch {
	case err == nil, refused != nil:
		return counter, refused
	case errors.Is(err, counterfile.ErrDamaged):
		return 0, hint.Suggest(err, hint.GBCSCountersDamaged)
	}
	return 0, hint.Suggest(fmt.Errorf("recording the originator counter: %w", err), hint.GBCSCheckCountersFolder)
}

func (o Options) nextCounter(sender systitle.Title, recorded counterfile.Counters) (uint64, error) {
	last, known := recorded[o.Device.String()]
	switch {
	case last == maxCounter:
		return 0, refusal("%v has used its last originator counter for %v", sender, o.Device)
	case o.Counter == 0 && !known:
		err := security.Errorf(dlms.ErrMissing, "no originator counter of %v for the device %v is recorded in %s", sender, o.Device, o.Counters)
		return 0, hint.Suggest(err, hint.GBCSGiveFirstCounter)
	case o.Counter == 0 && isTopUpCounter(last+1):
		return last + 2, nil
	case o.Counter == 0:
		return last + 1, nil
	case o.Counter <= last:
		err := refusal("the originator counter %d is too low: %v has reached %d for the device %v", o.Counter, sender, last, o.Device)
		return 0, hint.Suggest(err, hint.GBCSTakeNextCounter)
	case isTopUpCounter(o.Counter):
		return 0, refusal("the originator counter %d is reserved for top-ups, because its low 32 bits are zero", o.Counter)
	}
	return o.Counter, nil
}
