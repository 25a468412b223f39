package dlms

import (
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/capture"
	"github.com/dlmsca/dlmsca/dlms/internal/counterfile"
	"github.com/dlmsca/dlmsca/internal/input"
)

// A Capture is recorded traffic without its protection.
type Capture struct {
	APDUs []CapturedAPDU // at least one
	// SkippedLines hold 16 or more bytes of hex, but were treated as ordinary text.
	SkippedLines []int
}

// A CapturedAPDU is one APDU of a capture, or a stretch of unreadable bytes.
type CapturedAPDU struct {
	// Opened has no Plain after an error, nor for an association or release APDU
	// that carries no xDLMS APDU.
	Opened
	Err error // why it did not open

	Line  int    // where it begins; 0 in a binary file
	Label string // the text before the bytes on that line, such as a time
	From  string // client or server; "" if that is not known
	// ProtectionOptional is true in an association without ciphering, and for a
	// release or a refusal in any association.
	ProtectionOptional bool
	HLS                *HLSAnswer      // if the APDU completes an answer to a challenge
	Data               []ProtectedData // if the APDU completes a request or a result of class 30
	Notes              []string        // what was learnt from it, for people to read
}

// An HLSAnswer is the result of checking pass 3 or 4 of an authentication.
type HLSAnswer struct {
	Mechanism Mechanism
	Err       error // nil if the answer is right
}

// OpenCapture opens every APDU in the content of a file: binary, hex, or a log
// whose lines have times and labels. It reads the frames that [Open] reads, at
// most 200,000 of them, and expands at most 64 MiB of V.44 in all.
//
// From an association it learns both system titles and the dedicated key, and
// it checks both HLS answers. From a key_transfer it learns the new keys, if it
// has the master key. o.Sender is used where it has not learnt a system title.
// It trusts no certificate from the traffic. With a ReplayState, it records each
// APDU that passes.
//
// One failure does not stop the others: check the Err of each APDU and of its HLS.
func OpenCapture(data []byte, o OpenOptions) (Capture, error) {
	lines, err := input.Log(data)
	if err != nil {
		return Capture{}, err
	}
	messages, skipped, err := capture.Split(lines)
	if err != nil {
		return Capture{}, err
	}
	if len(messages) == 0 {
		return Capture{}, whyNoAPDU(data, lines)
	}
	c := newConversation(o)
	err = o.withReplayState(func(seen counterfile.Counters) {
		c.seen = seen
		for _, m := range messages {
			c.read(m)
		}
	})
	if err != nil {
		return Capture{}, err
	}
	return Capture{APDUs: c.finish(), SkippedLines: skipped}, nil
}

// whyNoAPDU explains why a capture holds no APDU. If the file is not a log, the
// error names the first character that is not hex.
func whyNoAPDU(data []byte, lines []input.LogLine) error {
	for _, line := range lines {
		if line.Words == "" {
			return errNoAPDU
		}
	}
	if _, err := input.Bytes(data); err != nil {
		return fmt.Errorf("%w, and no line holds a frame or an APDU", err)
	}
	return errNoAPDU
}
