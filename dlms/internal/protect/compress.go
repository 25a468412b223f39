package protect

import (
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/v44"
)

// CheckCompression returns an error unless a layer of this suite and kind may be
// compressed (Green Book tables 19 and 36; R 1323565.1.032, 6.1).
func CheckCompression(s security.Suite, kind Kind) error {
	if s != security.Suite1 && s != security.Suite2 {
		return fmt.Errorf("suite %d has no V.44 compression: only suites 1 and 2 have it", s)
	}
	if kind != GeneralGloDed && kind != GeneralCiphering {
		return errors.New("V.44 compression needs the form general-glo, general-ded or general-ciphering")
	}
	return nil
}

func compress(content []byte, d Dialect) []byte {
	if d == Gurux {
		return v44.Compress(content, v44.Gurux)
	}
	return v44.Compress(content, v44.Default)
}

// checkCompressed refuses a received layer that must not be compressed.
func (o *opener) checkCompressed(f *wireLayer, report *Opened) error {
	kind := f.Kind
	if kind == ServiceSpecific && o.want.Dialect == Gurux {
		kind = GeneralGloDed // Gurux also compresses the service-specific forms
	}
	err := CheckCompression(report.Suite, kind)
	if err == nil {
		return nil
	}
	err = fmt.Errorf("its security control byte %02X announces compression: %w", byte(report.Header.Control), err)
	if kind == ServiceSpecific && CheckCompression(report.Suite, GeneralGloDed) == nil {
		return fmt.Errorf("%w; only the dialect gurux allows it in this form", err)
	}
	return err
}

// An ExpansionBudget limits the bytes that many calls of [Open] expand together.
// A nil ExpansionBudget leaves only the limit of MaxSize on each layer.
type ExpansionBudget struct{ total, left int }

// NewExpansionBudget returns a budget of so many bytes.
func NewExpansionBudget(bytes int) *ExpansionBudget { return &ExpansionBudget{bytes, bytes} }

// expand also charges for a packet that is too long, because the work was done.
func (b *ExpansionBudget) expand(packet []byte) ([]byte, error) {
	if b == nil {
		b = NewExpansionBudget(MaxSize)
	}
	limit := min(MaxSize, b.left)
	content, err := v44.Expand(packet, limit)
	b.left -= len(content)
	if !errors.Is(err, v44.ErrTooLong) {
		return content, err
	}
	b.left -= limit
	if limit < MaxSize {
		return nil, fmt.Errorf("%w of %d MiB for all APDUs together", err, b.total>>20)
	}
	return nil, fmt.Errorf("%w of %d MiB", err, MaxSize>>20)
}

// expand returns the content of a compressed layer. The layer's tag covers the
// compressed bytes (Green Book table 38), and must have been checked already.
func (o *opener) expand(report *Opened, packet []byte) ([]byte, error) {
	content, err := o.want.Budget.expand(packet)
	switch {
	case err == nil:
		return content, nil
	case o.verifiedProtection(report.Protection) == security.Encrypted && !errors.Is(err, v44.ErrTooLong):
		return nil, security.Errorf(security.ErrVerify, "it does not decrypt to a V.44 packet (%w): the key or the sender's system title is wrong, or the APDU is damaged", err)
	}
	return nil, fmt.Errorf("its V.44 packet is refused: %w", err)
}
