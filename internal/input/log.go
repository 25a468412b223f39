package input

import (
	"bytes"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A LogLine is a line of a communication log that holds bytes.
type LogLine struct {
	Number int    // from 1; 0 for a binary file
	Label  string // the text before the bytes, such as a time and "RX:"
	// Direction is the label's word or arrow for a direction, in lower case.
	// It tells the two streams of a log apart, but not which is the client's.
	Direction string
	// Words are the label's other words. If there are any, the line may be prose
	// that only mentions a number, and the caller must judge by the bytes.
	Words string
	Bytes []byte
	Err   error // set in place of Bytes if the hex is damaged
}

const maxLogLabel = 80

var (
	logTime = regexp.MustCompile(`(?:^|[^\w:.-])(` +
		`(?:(?:\d{4}[-/.]\d\d[-/.]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[-/.]\d\d?[-/.]\d\d)[T_ ,;\t]+)?` +
		`\d\d?:\d\d:\d\d(?:[.,]\d{1,9}|:\d{3})?(?: ?[AP]M|Z| ?[+-]\d\d:?\d\d| UTC)?)(?:$|[^\w:.]|:\s|:$)`)
	// logStamp is a date, a short time, a count of seconds or a counter in brackets.
	logStamp = regexp.MustCompile(`^\s*(\d{4}[-/.]\d\d[-/.]\d\d|\d\d?[/.]\d\d?[/.]\d{4}|\d\d?:\d\d\.\d+|\d+\.\d{3,9}|\[\s*[\d.]+\]):?[\s,;]+\S`)
	logGroup = regexp.MustCompile(`\([^()]*\)|\[[^\[\]]*\]`)
	logCount = regexp.MustCompile(`(?i)(?:^|\s)(\d+:\s|\d+ bytes?\b|(?:len|length|size)[=: ]+\d+)`)
	logArrow = regexp.MustCompile(`(?i)\b(?:[cs] ?->? ?[cs]\b|[cs]>|tx\b|rx\b|sent\b|send\b|sending\b|received?\b|recv\b|request\b|response\b|reply\b)|[-=]*>+|<+[-=]*|[←→]`)
	// logColour is a terminal's escape sequence for a colour.
	logColour = regexp.MustCompile("\x1b\\[[0-9;]*m")
	dumpLine  = regexp.MustCompile(`^\s*(?:0x)?([0-9A-Fa-f]{4,8})(?::\s+|\s\s+|\s*$)`)
	dumpBytes = regexp.MustCompile(`^(?:(?:[0-9A-Fa-f]{2} ){8} (?:[0-9A-Fa-f]{2}(?: |$)){1,8}|(?:[0-9A-Fa-f]{2}(?: |$)){1,16}|(?:(?:[0-9A-Fa-f]{2}){1,2}(?: |$)){1,8})`)
)

// Log returns the bytes in a pasted log, line by line. It skips times,
// labels, comments and the margins of a hex dump. A file of nothing but hex is
// read as [Bytes] reads it, and a binary file is one line.
func Log(data []byte) ([]LogLine, error) {
	text := logColour.ReplaceAll(toUTF8(data), nil)
	if isBinary(text) {
		return []LogLine{{Bytes: data}}, nil
	}
	var lines []LogLine
	var dump hexDump
	var colons, labelled, damaged bool
	number := 0
	for source := range strings.SplitSeq(lineEndings.Replace(string(text)), "\n") {
		number++
		line, inDump := dump.read(source)
		if !inDump {
			line = readLogLine(source, colons)
		}
		if len(line.Bytes) == 0 && line.Err == nil {
			continue
		}
		line.Number = number
		if line.Err != nil {
			line.Err = fmt.Errorf("line %d, %w", number, line.Err)
			damaged = true
		}
		colons = line.Label == "" && strings.Contains(source, ":")
		labelled = labelled || line.Label != "" || inDump
		lines = append(lines, line)
	}
	if damaged && !labelled {
		// A line break may fall between the two digits of a byte.
		if whole, err := decodeHex(text); err == nil {
			return []LogLine{{Number: lines[0].Number, Bytes: whole}}, nil
		}
	}
	if len(lines) > 0 {
		return lines, nil
	}
	if !utf8.Valid(data) && !bytes.HasPrefix(data, []byte("\xFF\xFE")) {
		return []LogLine{{Bytes: data}}, nil
	}
	if _, err := decodeHex(text); err != nil {
		return nil, err
	}
	return nil, errEmpty
}

// isBinary tolerates a few control characters in what is otherwise UTF-8 text:
// a serial terminal logs a NUL when the connection is lost.
func isBinary(text []byte) bool {
	isControl := func(b byte) bool { return b < ' ' && !isBlank(rune(b)) }
	controls := 0
	for _, b := range text {
		if isControl(b) {
			controls++
		}
	}
	return controls > 0 && (isControl(text[0]) || controls*20 > len(text) || !utf8.Valid(text))
}

// A hexDump follows the offsets in the output of xxd, hexdump -C or Wireshark.
type hexDump struct{ next uint64 }

// read returns the bytes of a line that begins or continues a dump.
func (d *hexDump) read(source string) (LogLine, bool) {
	margin := dumpLine.FindStringSubmatch(source)
	if margin == nil {
		return LogLine{}, false
	}
	offset, _ := strconv.ParseUint(margin[1], 16, 32) // the pattern allows only what parses
	rest := source[len(margin[0]):]
	if rest == "" {
		return LogLine{}, offset > 0 && offset == d.next
	}
	raw, err := decodeHex([]byte(dumpBytes.FindString(rest)))
	if err != nil || len(raw) == 0 || offset != 0 && offset != d.next {
		return LogLine{}, false
	}
	d.next = offset + uint64(len(raw))
	return LogLine{Bytes: raw}, true
}

// readLogLine reads one line. afterColons says that the line before it was hex
// with colons, whose last three bytes may look like a time.
func readLogLine(source string, afterColons bool) LogLine {
	source, _, _ = strings.Cut(source, " # ")
	source, _, _ = strings.Cut(source, "//")
	trimmed := strings.TrimFunc(source, isBlank)
	if strings.HasPrefix(trimmed, "#") {
		return LogLine{}
	}
	rest := []byte(source)
	if strings.ContainsAny(source, ":.[/-") && (!afterColons || len(trimmed) != len("00:00:00")) {
		blankMatches(rest, logTime)
		blankMatches(rest, logStamp)
	}
	if string(rest) == source && !strings.Contains(source, ": ") {
		if raw, err := decodeHex(rest); err == nil {
			return LogLine{Bytes: raw}
		}
	}
	arrow := logArrow.FindIndex(rest)
	for _, group := range logGroup.FindAllIndex(rest, -1) {
		const shortestInBrackets = 5
		if raw, err := decodeHex(rest[group[0]+1 : group[1]-1]); err != nil || len(raw) < shortestInBrackets {
			blank(rest[group[0]:group[1]])
		}
	}
	var line LogLine
	if arrow != nil {
		line.Direction = strings.ToLower(source[arrow[0]:arrow[1]])
		blankMatches(rest, logArrow)
		blankNumbers(rest[:arrow[0]])
		blankMatches(rest, logCount)
	}
	start := line.readWords(rest)
	label := strings.Trim(strings.Join(strings.Fields(source[:start]), " "), `{"',;\ `)
	line.Label = strings.ToValidUTF8(label[:min(len(label), maxLogLabel)], "")
	return line
}

func blank(b []byte) {
	for i := range b {
		b[i] = ' '
	}
}

// blankMatches blanks each match of a pattern, or its group if it has one.
func blankMatches(b []byte, pattern *regexp.Regexp) {
	for _, match := range pattern.FindAllSubmatchIndex(b, -1) {
		n := len(match)
		blank(b[match[n-2]:match[n-1]])
	}
}

// blankNumbers blanks the digits before a direction, such as a line's number.
func blankNumbers(b []byte) {
	const longestNumber = 20
	if len(bytes.TrimSpace(b)) <= longestNumber && !bytes.ContainsFunc(b, unicode.IsLetter) {
		blank(b)
	}
}

// A logWord is a run of letters and digits.
type logWord struct {
	text  []byte
	start int
	raw   []byte // nil unless the word is whole bytes of hex
}

func splitWords(line []byte) []logWord {
	var words []logWord
	start := -1
	for i, r := range string(line) + " " {
		inWord := unicode.IsLetter(r) || unicode.IsDigit(r) || r == '\\' || r == utf8.RuneError
		switch {
		case inWord && start < 0:
			start = i
		case !inWord && start >= 0:
			word := logWord{text: line[start:i], start: start}
			if raw, err := decodeHex(word.text); err == nil && len(raw) > 0 {
				word.raw = raw
			}
			words = append(words, word)
			start = -1
		}
	}
	return words
}

// readWords takes the longest run of hex in a line as its bytes, and returns
// where that run starts.
func (l *LogLine) readWords(line []byte) (start int) {
	words := splitWords(line)
	if damaged := findMistypedWord(words); damaged != nil {
		l.Err = damaged.describe(line)
		return words[0].start
	}
	var run []byte
	first := 0
	best := 0
	for i, word := range words {
		if word.raw == nil {
			run = nil
			first = i + 1
			continue
		}
		run = append(run, word.raw...)
		if len(run) > len(l.Bytes) {
			l.Bytes = run
			best = first
		}
	}
	if l.Bytes == nil {
		return 0
	}
	l.Words = otherWords(words[:best])
	if l.Words == "" {
		l.Words = otherWords(words[best:])
	}
	return words[best].start
}

// otherWords joins the words that are neither hex nor numbers.
func otherWords(words []logWord) string {
	var others []string
	for _, word := range words {
		if word.raw == nil && bytes.ContainsFunc(word.text, unicode.IsLetter) {
			others = append(others, strings.ToLower(string(word.text)))
		}
	}
	return strings.Join(others, " ")
}

// findMistypedWord returns the first mistyped word of a line that is otherwise all hex.
func findMistypedWord(words []logWord) *logWord {
	var first *logWord
	for i, word := range words {
		if word.raw != nil {
			continue
		}
		digits := len(word.text) - len(bytes.Map(dropHexDigit, word.text))
		mostlyHex := len(word.text) >= 8 && len(word.text)-digits <= 1+len(word.text)/16 && bytes.ContainsFunc(word.text, unicode.IsDigit)
		strayByte := i > 0 && len(word.text) <= 4 && digits > 0 && digits+1 >= len(word.text)
		if !mostlyHex && !strayByte {
			return nil
		}
		if first == nil {
			first = &words[i]
		}
	}
	return first
}

func dropHexDigit(r rune) rune {
	if unicode.Is(unicode.ASCII_Hex_Digit, r) {
		return -1
	}
	return r
}

func (w logWord) describe(line []byte) error {
	column := 1 + utf8.RuneCount(line[:w.start])
	at := bytes.IndexFunc(w.text, func(r rune) bool { return dropHexDigit(r) >= 0 && r != 'x' })
	if at < 0 {
		return fmt.Errorf("column %d: %w", column, errOddHex)
	}
	return fmt.Errorf("column %d: not a hex digit", column+at)
}
