package dlms

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// Limits on a [PushListener].
const (
	maxPushConnections = 256
	maxPushIdle        = 30 * time.Second
)

// A PushListener receives the APDUs that meters send without being asked. It verifies
// nothing: pass each APDU to [Open] with a ReplayState, and its plaintext to [PushedValue].
type PushListener struct {
	listener *link.Listener
	arrived  chan []byte
	stop     context.CancelFunc
	serving  sync.WaitGroup
}

// ListenForPushes listens at tcp://HOST:PORT or udp://HOST:PORT. Port 0 picks a free port.
// It serves 256 connections at a time, and closes one that is silent for 30 seconds.
func ListenForPushes(address string) (*PushListener, error) {
	a, err := link.ParseAddress(address)
	if err != nil {
		return nil, err
	}
	if a.HDLC {
		return nil, errors.New("pushes are received at tcp://HOST:PORT or udp://HOST:PORT")
	}
	listener, err := link.Listen(a)
	if err != nil {
		return nil, hint.With(err, "choose another address; port 0 picks a free port")
	}
	ctx, stop := context.WithCancel(context.Background())
	l := &PushListener{listener: listener, arrived: make(chan []byte), stop: stop}
	l.serving.Go(func() { l.accept(ctx) })
	return l, nil
}

// Address returns the address that meters send to.
func (l *PushListener) Address() string { return l.listener.Address.String() }

// Next waits for an APDU. It must not be called after Close.
func (l *PushListener) Next(ctx context.Context) ([]byte, error) {
	select {
	case message := <-l.arrived:
		return message, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Close disconnects all meters and stops listening.
func (l *PushListener) Close() error {
	l.stop()
	err := l.listener.Close()
	l.serving.Wait()
	return err
}

func (l *PushListener) accept(ctx context.Context) {
	slots := make(chan struct{}, maxPushConnections)
	for {
		s, err := l.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // most likely there are no free file descriptors
			time.Sleep(time.Second)
			continue
		}
		select {
		case slots <- struct{}{}:
			l.serving.Go(func() {
				l.receive(ctx, s)
				<-slots
			})
		default:
			_ = s.Close()
		}
	}
}

func (l *PushListener) receive(ctx context.Context, s link.Stream) {
	defer s.Close()
	defer context.AfterFunc(ctx, func() { _ = s.Close() })()
	for s.SetDeadline(time.Now().Add(maxPushIdle)) == nil {
		message, err := link.Receive(s)
		if err != nil {
			return
		}
		select {
		case l.arrived <- message:
		case <-ctx.Done():
			return
		}
	}
}

// PushedValue returns the body of a plain data-notification.
func PushedValue(plain []byte) (Value, error) {
	notification, err := apdu.ParseNotification(plain)
	if err != nil {
		return Value{}, err
	}
	value, err := DecodeValue(notification.Body)
	if err != nil {
		return Value{}, fmt.Errorf("the body of the data-notification: %w", err)
	}
	return value, nil
}
