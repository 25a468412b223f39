package link

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// AllStations is the wrapper port, and the upper HDLC address of one byte, at which
// every logical device receives a broadcast.
const AllStations = 0x7F

// allStationsLong is the same in an HDLC address of four bytes.
const allStationsLong = 0x3FFF

// A BroadcastHandler is a [Handler] that also takes broadcasts.
type BroadcastHandler interface {
	// HandleBroadcast takes an APDU that is never answered. An error ends the stream.
	HandleBroadcast(client uint16, apdu []byte) error
}

func handleBroadcast(h Handler, client uint16, apdu []byte) error {
	receiver, ok := h.(BroadcastHandler)
	if !ok {
		return nil
	}
	return receiver.HandleBroadcast(client, apdu)
}

// isAllStations reports whether an HDLC address names every logical device.
func (a address) isAllStations() bool {
	if len(a) == 4 {
		return a.upper() == allStationsLong
	}
	return a.upper() == AllStations
}

// Broadcast connects, sends one APDU from a client to all stations, and disconnects.
// Over HDLC the APDU must fit in one UI frame, because no station acknowledges segments.
func Broadcast(ctx context.Context, a Address, c Config, client uint16, apdu []byte) error {
	if !a.HDLC {
		return Send(ctx, a, c.Timeout, client, AllStations, apdu)
	}
	if a.ModeE {
		return errors.New("an optical port reaches one meter, and carries no broadcast")
	}
	limit := defaultInfo
	if c.MaxInfo != 0 {
		limit = c.MaxInfo
	}
	f := frame{control: ui, info: slices.Concat(llcCommand, apdu)}
	if len(f.info) > limit {
		return fmt.Errorf("a broadcast must fit in one HDLC frame, but it has %d bytes and the information field has %d", len(f.info), limit)
	}
	var err error
	f.from, err = newAddress(client, 0, 1)
	if err != nil {
		return err
	}
	f.to, err = allStationsAddress(c)
	if err != nil {
		return err
	}
	return writeOnce(ctx, a, c.Timeout, func(s Stream) error {
		_, err := s.Write(f.marshal())
		return err
	})
}

// allStationsAddress returns the all-station address, as long as a meter's own address.
func allStationsAddress(c Config) (address, error) {
	own, err := newAddress(c.Server, c.Physical, c.AddressSize)
	switch {
	case err != nil:
		return "", err
	case len(own) == 4:
		return newAddress(allStationsLong, allStationsLong, 4)
	case len(own) == 2:
		return newAddress(AllStations, AllStations, 2)
	}
	return newAddress(AllStations, 0, 1)
}

// Send connects, sends one APDU in the wrapper, and disconnects without waiting for a reply.
func Send(ctx context.Context, a Address, timeout time.Duration, from, to uint16, apdu []byte) error {
	if len(apdu) > MaxAPDU {
		return fmt.Errorf("an APDU of %d bytes is over the limit of %d", len(apdu), MaxAPDU)
	}
	return writeOnce(ctx, a, timeout, func(s Stream) error { return wrapperMessage{from: from, to: to, apdu: apdu}.write(s) })
}

func writeOnce(ctx context.Context, a Address, timeout time.Duration, write func(Stream) error) error {
	s, err := Dial(ctx, a, timeout)
	if err != nil {
		return err
	}
	defer interruptOn(ctx, s)()
	err = s.SetDeadline(time.Now().Add(timeout))
	if err == nil {
		err = write(s)
	}
	return errors.Join(err, s.Close())
}

// Receive returns the next APDU that arrives in the wrapper, whatever its ports.
func Receive(s Stream) ([]byte, error) {
	for {
		message, err := readWrapperMessage(s)
		if !errors.Is(err, errEmptyMessage) {
			return message.apdu, err
		}
	}
}
