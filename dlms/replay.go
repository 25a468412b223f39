package dlms

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/counterfile"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// ErrReplay means that [OpenOptions.ReplayState] already has an APDU's counter, or a
// higher one. It is also an [ErrPolicy].
var ErrReplay = security.Errorf(ErrPolicy, "the APDU is a replay, or out of order")

// A replayMark is what a replay state remembers of one layer. The names are a stored
// format, which docs/dlms-security.md describes.
type replayMark struct {
	name  string // where the value is recorded
	value uint64
	// mustExceed names the recorded values that value must be higher than.
	mustExceed []string
	what       string // the counter's name in an error; "" for a signature
}

// withReplayState runs open with the counters of the replay state, or with nil if
// there is none. It returns when they are saved.
func (o OpenOptions) withReplayState(open func(counterfile.Counters)) error {
	if o.ReplayState == "" {
		open(nil)
		return nil
	}
	if o.Unverified {
		return errors.New("a replay state records only what was verified")
	}
	err := counterfile.Update(o.ReplayState, "replay state", func(seen counterfile.Counters) error {
		open(seen)
		return nil
	})
	switch {
	case err == nil:
		return nil
	case errors.Is(err, counterfile.ErrDamaged):
		return hint.With(err, "restore it from a copy, or delete it to start a new one, which accepts each earlier APDU once more")
	case errors.Is(err, counterfile.ErrFull):
		return hint.With(err, "keep one replay state for each group of meters")
	}
	return hint.With(err, "the replay state must be a new file or an earlier replay state, in a writable folder")
}

// refuseReplay records an opened APDU in seen. If it is a replay, nothing is recorded
// and the result has no plaintext.
func refuseReplay(seen counterfile.Counters, opened Opened) (Opened, error) {
	for _, mark := range opened.replayMarks {
		for _, name := range mark.mustExceed {
			highest, known := seen[name]
			if known && mark.value <= highest {
				return Opened{Layers: opened.Layers, Carriers: opened.Carriers}, mark.refusal(highest)
			}
		}
	}
	for _, mark := range opened.replayMarks {
		seen[mark.name] = max(seen[mark.name], mark.value)
	}
	return opened, nil
}

func (m replayMark) refusal(highest uint64) error {
	if m.what == "" {
		return fmt.Errorf("%w: the same signed message was accepted before", ErrReplay)
	}
	return fmt.Errorf("%w: its %s is %d, and %d was accepted before", ErrReplay, m.what, m.value, highest)
}

// replayMarks returns the marks of an APDU that passed. uses are its invocation counters.
func replayMarks(opened Opened, uses []security.CounterUse) (marks []replayMark) {
	if opened.Malformed {
		return nil
	}
	verified := opened.Protection&(Authenticated|Signed) != 0
	for _, use := range uses {
		marks = append(marks, counterMark(use, verified))
	}
	if opened.GBCS != nil && verified {
		marks = append(marks, gbcsMark(opened.GBCS))
	}
	for _, l := range opened.Layers {
		if l.Protection.Has(Signed) && opened.GBCS == nil {
			// A sender may sign the same bytes again, and cipher them under a new counter.
			// The signature is still recorded, because anyone can remove a layer that
			// is only authenticated.
			mark := signatureMark(l, opened.Plain)
			if len(uses) == 0 {
				mark.mustExceed = []string{mark.name}
			}
			marks = append(marks, mark)
		}
	}
	return marks
}

// counterMark keeps the counters of APDUs without a tag apart from the others. Such an
// APDU may be forged, and must not cause a verified one to be refused.
func counterMark(use security.CounterUse, verified bool) replayMark {
	id := replayID(use.Sender, use.Key)
	mark := replayMark{name: "verified " + id, value: uint64(use.Counter), what: "invocation counter"}
	mark.mustExceed = []string{mark.name}
	if !verified {
		mark.name = "unverified " + id
		mark.mustExceed = append(mark.mustExceed, mark.name)
	}
	return mark
}

// gbcsMark keeps a counter for each message code, as a device does. Top-up commands
// have a range of counters of their own, and would otherwise block all other commands.
func gbcsMark(m *GBCSMessage) replayMark {
	name := fmt.Sprintf("gbcs-%v %v %v %04X", m.Kind, m.Originator, m.Recipient, m.Code)
	return replayMark{name: name, value: m.Counter, mustExceed: []string{name}, what: "originator counter"}
}

// signatureMark identifies a signed message, which has no counter, by its content.
// The signature is left out, because anyone can turn it into another valid one.
func signatureMark(l OpenedLayer, plain []byte) replayMark {
	content := slices.Concat(l.TransactionID, l.Recipient[:], l.DateTime, l.OtherInformation, plain)
	return replayMark{name: "signed " + replayID(*l.Sender, content)}
}

// replayID names a sender and a key or a message, without disclosing either.
func replayID(sender systitle.Title, secret []byte) string {
	digest := sha256.Sum256(slices.Concat([]byte("dlmsca replay state\x00"), secret))
	return fmt.Sprintf("%v %X", sender, digest[:16])
}
