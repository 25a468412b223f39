package revokelist

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/big"
	"regexp"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// readBundle returns an entry for each certificate of a file.
func readBundle(data []byte) ([]Entry, error) {
	certificates, err := cert.Decode(data)
	if err != nil {
		return nil, err
	}
	objects, err := input.Decode(data)
	if err != nil {
		return nil, err
	}
	var entries []Entry
	for i, object := range objects {
		place := fmt.Sprintf("line %d", object.Line)
		if object.Line == 0 {
			place = fmt.Sprintf("object %d", i+1)
		}
		switch object.Kind {
		case input.Certificate:
			c := certificates[len(entries)]
			if c.IsCA() {
				return nil, fmt.Errorf("%s: %w", place, listedCAError(c.Subject().String()))
			}
			entries = append(entries, Entry{Selector: ca.Selector{Certificate: c}, Place: place})
		case input.Request, input.PublicKey: // skipping it would leave that device's certificate valid
			return nil, fmt.Errorf("%s: %w", place, input.WrongKind(object.Kind, input.Certificate))
		}
	}
	return entries, nil
}

// isBundle reports whether the first PEM block begins a line, and so is not in
// a cell of a table.
func isBundle(text []byte) bool {
	before, _, found := bytes.Cut(text, []byte("---BEGIN "))
	lineStart := bytes.LastIndexAny(before, "\r\n") + 1
	return found && len(bytes.Trim(before[lineStart:], " \t>-")) == 0
}

var (
	pemBlock = regexp.MustCompile(`(?s)-+BEGIN .*?---END [A-Za-z0-9 #]*-*`)
	// identifier matches hex of the length of a system title or a long serial.
	identifier  = regexp.MustCompile(`(?i)\b(?:0x)?([0-9a-f]{16,40})\b`)
	lineEndings = strings.NewReplacer("\r\n", "\n", "\r", "\n")
)

// checkTextAroundPEM refuses a bundle whose other text names a certificate or
// a meter that is not among its blocks. That text is not acted on, because a
// caption cannot be told from an entry.
func (r Reader) checkTextAroundPEM(text string, entries []Entry) error {
	// Each block is replaced by as many line breaks, which keeps the line numbers.
	const blockMark = "\x00"
	text = pemBlock.ReplaceAllStringFunc(lineEndings.Replace(text), func(block string) string {
		return blockMark + strings.Repeat("\n", strings.Count(block, "\n"))
	})
	known := identifiersOf(entries)
	inDump := false // the output of "openssl x509 -text", whose hex is indented
	for i, line := range strings.Split(text, "\n") {
		hasBlock := strings.Contains(line, blockMark)
		inDump = line == "Certificate:" || inDump && strings.HasPrefix(line, "    ")
		line = strings.TrimSpace(strings.ReplaceAll(line, blockMark, " "))
		if inDump || isComment(line) {
			continue
		}
		if value := r.strayValue(line, known, hasBlock); value != "" {
			return hint.With(fmt.Errorf("line %d: %.60q is outside the PEM certificates, and would be ignored", i+1, value),
				`put it in a list of its own, or use a table with the columns "title" and "certificate"; a comment begins with #`)
		}
	}
	return nil
}

// strayValue returns the serial, system title or file that a line names and the
// bundle does not account for, or "".
func (r Reader) strayValue(line string, known map[string]bool, hasBlock bool) string {
	for _, match := range identifier.FindAllStringSubmatch(line, -1) {
		if !known[canonical(match[1])] {
			return match[0]
		}
	}
	fields := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(",;|\t\"'", r) })
	if len(fields) == 0 {
		return ""
	}
	first := strings.TrimSpace(fields[0])
	if _, err := systitle.Parse(first); err == nil && !hasBlock {
		return first // it may mean all certificates of the title, not only those here
	}
	if serial, err := cert.ParseSerial(first); err == nil && !known[canonical(serial.String())] {
		return first
	}
	if path, ok := r.existingFile(first); ok {
		c, err := r.ReadCertificate(path)
		if err == nil && !known[canonical(c.Serial().String())] {
			return first
		}
	}
	return ""
}

// identifiersOf returns what tools print about the certificates: their serials
// in hex and decimal, their key identifiers, and the hex in their names.
func identifiersOf(entries []Entry) map[string]bool {
	known := map[string]bool{}
	for _, entry := range entries {
		c := entry.Selector.Certificate
		known[canonical(c.Serial().String())] = true
		known[new(big.Int).SetBytes(c.Serial().Bytes()).String()] = true
		keyID, _ := c.Extensions().SubjectKeyID()
		known[canonical(hex.EncodeToString(keyID))] = true
		for _, match := range identifier.FindAllStringSubmatch(c.Subject().String()+" "+c.Issuer().String(), -1) {
			known[canonical(match[1])] = true
		}
		if holder, err := profiles.HolderOf(c); err == nil {
			known[canonical(holder.Title.String())] = true
		}
	}
	return known
}

// canonical makes hex digits comparable: upper case, without leading zeros.
func canonical(digits string) string { return strings.TrimLeft(strings.ToUpper(digits), "0") }
