package link

import (
	"cmp"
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
	signOnBaud  = 300 // of IEC 62056-21

	// NewTerminal is the device name that makes Listen create a pseudo-terminal.
	NewTerminal = "pty"
)

// An Address says where a meter is and how it frames APDUs.
type Address struct {
	HDLC   bool
	Host   string // HOST:PORT, or "" for a serial port
	UDP    bool
	Device string
	Baud   int // with ModeE, only of the sign-on
	ModeE  bool
}

// ParseAddress reads tcp://HOST:PORT, udp://HOST:PORT, hdlc+tcp://HOST:PORT,
// serial:DEVICE?baud=N or serial:DEVICE?mode=e.
func ParseAddress(s string) (a Address, err error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(s), ":")
	scheme = strings.ToLower(scheme)
	switch scheme {
	case "tcp", "udp", "hdlc+tcp":
		a.HDLC = scheme == "hdlc+tcp"
		a.UDP = scheme == "udp"
		a.Host, err = parseHost(rest)
	case "serial":
		a, err = parseSerial(rest)
	default:
		err = errors.New("its scheme is missing or unknown")
	}
	if err != nil {
		return Address{}, hint.With(fmt.Errorf("%q is not a meter's address: %w", s, err),
			"write tcp://HOST:PORT or udp://HOST:PORT (wrapper), hdlc+tcp://HOST:PORT, serial:DEVICE?baud=N or serial:DEVICE?mode=e (optical port)")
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

// comPort normalises the name of a Windows port to the form COM3. The serial library
// adds the prefix \\.\ that COM10 and above need.
func comPort(device string) string {
	if match := comPattern.FindStringSubmatch(device); match != nil {
		return strings.ToUpper(match[1])
	}
	return device
}

func parseSerial(s string) (Address, error) {
	device, query, hasQuery := strings.Cut(s, "?")
	a := Address{HDLC: true, Device: device}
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
		for option := range strings.SplitSeq(strings.ToLower(query), "&") {
			if err := a.setOption(option); err != nil {
				return a, err
			}
		}
	}
	if a.ModeE {
		a.Baud = cmp.Or(a.Baud, signOnBaud)
	}
	a.Baud = cmp.Or(a.Baud, defaultBaud)
	return a, nil
}

func (a *Address) setOption(option string) error {
	name, value, _ := strings.Cut(option, "=")
	switch {
	case name == "mode" && !a.ModeE:
		if value != "e" {
			return errors.New("the only mode is e")
		}
		a.ModeE = true
	case name == "baud" && a.Baud == 0:
		baud, err := strconv.Atoi(value)
		if err != nil || baud < 50 || baud > 4_000_000 {
			return errors.New("baud must be from 50 to 4000000")
		}
		a.Baud = baud
	default:
		return errors.New("its options are baud=N and mode=e, each at most once")
	}
	return nil
}

// String returns the address in the form that [ParseAddress] reads.
func (a Address) String() string {
	switch {
	case a.ModeE && a.Baud == signOnBaud:
		return fmt.Sprintf("serial:%s?mode=e", a.Device)
	case a.ModeE:
		return fmt.Sprintf("serial:%s?mode=e&baud=%d", a.Device, a.Baud)
	case a.UDP:
		return "udp://" + a.Host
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
		return dialSerial(a)
	}
	network := "tcp"
	if a.UDP {
		network = "udp"
	}
	conn, err := (&net.Dialer{Timeout: timeout}).DialContext(ctx, network, a.Host)
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case err != nil:
		return nil, hint.Suggest(err, hint.LinkCheckPower)
	case a.UDP:
		return &udpConn{Conn: conn}, nil
	}
	return conn, nil
}

func dialSerial(a Address) (Stream, error) {
	line, err := openSerial(a)
	if err != nil {
		return nil, err
	}
	if a.ModeE {
		return &opticalPort{serialStream: line, signOnBaud: a.Baud}, nil
	}
	return line, nil
}
