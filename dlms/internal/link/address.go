package link

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
)

const (
	defaultPort = "4059" // assigned to DLMS/COSEM by IANA
	defaultBaud = 9600

	// NewTerminal is the device name that makes Listen create a pseudo-terminal.
	NewTerminal = "pty"
)

// An Address says where a meter is and how it frames APDUs.
type Address struct {
	HDLC   bool
	Host   string // HOST:PORT, or "" for a serial port
	Device string
	Baud   int
}

// ParseAddress reads tcp://HOST:PORT, hdlc+tcp://HOST:PORT or serial:DEVICE?baud=N.
func ParseAddress(s string) (a Address, err error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(s), ":")
	switch scheme = strings.ToLower(scheme); scheme {
	case "tcp", "hdlc+tcp":
		a.HDLC = scheme != "tcp"
		a.Host, err = parseHost(rest)
	case "serial":
		a, err = parseSerial(rest)
	default:
		err = errors.New("it has no known scheme")
	}
	if err != nil {
		return Address{}, hint.With(fmt.Errorf("%q is not a meter's address: %w", s, err),
			"write tcp://HOST:PORT (wrapper), hdlc+tcp://HOST:PORT or serial:DEVICE?baud=N")
	}
	return a, nil
}

func parseHost(s string) (string, error) {
	u, err := url.Parse(strings.TrimSuffix(s, "/"))
	if err != nil || u.Hostname() == "" || u.Path != "" || u.RawQuery != "" || u.Fragment != "" || u.User != nil || u.Scheme != "" {
		return "", errors.New("//HOST:PORT must follow the scheme")
	}
	port := u.Port()
	if port == "" {
		port = defaultPort
	}
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return "", errors.New("a port is at most 65535")
	}
	return net.JoinHostPort(strings.ToLower(u.Hostname()), port), nil
}

var comPattern = regexp.MustCompile(`(?i)^(?:/{1,2}|\\\\\.\\|//\./)?(com[0-9]+):?$`)

// comPort reads the ways in which a port is written on Windows. Opening it adds
// the \\.\ that COM10 and above need.
func comPort(device string) string {
	if match := comPattern.FindStringSubmatch(device); match != nil {
		return strings.ToUpper(match[1])
	}
	return device
}

func parseSerial(s string) (Address, error) {
	device, query, hasQuery := strings.Cut(s, "?")
	a := Address{HDLC: true, Device: device, Baud: defaultBaud}
	if strings.HasPrefix(device, "///") {
		a.Device = device[2:]
	}
	if runtime.GOOS == "windows" {
		a.Device = comPort(a.Device)
	}
	if device == "" {
		return a, errors.New("it names no device")
	}
	if hasQuery {
		digits, ok := strings.CutPrefix(query, "baud=")
		var err error
		if a.Baud, err = strconv.Atoi(digits); !ok || err != nil || a.Baud < 50 || a.Baud > 4_000_000 {
			return a, errors.New("its one option is baud, from 50 to 4000000")
		}
	}
	return a, nil
}

// String returns what ParseAddress reads.
func (a Address) String() string {
	switch {
	case a.Device != "":
		return fmt.Sprintf("serial:%s?baud=%d", a.Device, a.Baud)
	case a.HDLC:
		return "hdlc+tcp://" + a.Host
	default:
		return "tcp://" + a.Host
	}
}

// Dial opens the stream to a meter.
func Dial(ctx context.Context, a Address, timeout time.Duration) (Stream, error) {
	if a.Device != "" {
		return openSerial(a)
	}
	conn, err := (&net.Dialer{Timeout: timeout}).DialContext(ctx, "tcp", a.Host)
	if err != nil && ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return conn, hint.With(err, "is the meter powered and at this address? To try without one: dlmsca meter simulate --help")
}
