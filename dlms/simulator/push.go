package simulator

import (
	"context"
	"errors"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/link"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
)

// The Push setup object has only its logical name and the method "push".
const (
	pushClass   = 40
	pushMethod  = 1
	pushTimeout = 5 * time.Second
)

var pushSetup = dlms.ObjectName{0, 0, 25, 9, 0, 255}

// A push is a protected data-notification, and the client address that it is for.
type push struct {
	client  uint16
	message []byte
}

func (m *Meter) parsePushAddress() (err error) {
	if m.config.PushTo == "" {
		return nil
	}
	m.pushTo, err = link.ParseAddress(m.config.PushTo)
	if err == nil && m.pushTo.HDLC {
		return errors.New("pushes go to tcp://HOST:PORT or udp://HOST:PORT")
	}
	return err
}

// pushObjects returns the Push setup object, if the meter has one and the client sees it.
func (a *association) pushObjects() []object {
	if a.public || a.meter.config.PushTo == "" {
		return nil
	}
	return []object{{class: pushClass, name: pushSetup, attributes: accessModes(setup.LogicalName, readAccess), methods: accessModes(pushMethod, methodAccess)}}
}

// queuePush makes a push of the logical device name and the label. It has the protection
// of responses, under the guek: a push may arrive after its association has ended.
func (a *association) queuePush() error {
	m := a.meter
	labelMode := accessMode(m.config.AttributeAccess[dlms.Member{Class: setup.DataClass, Object: label, Index: setup.Value}])
	required := a.policy().Response() | labelMode.required().Response()
	var layers []protect.Layer
	if required.Has(security.Signed) {
		layers = append(layers, protect.Layer{Kind: protect.GeneralSigning, Protection: security.Signed, Recipient: a.client})
	}
	if ciphering := required &^ security.Signed; ciphering != 0 {
		layers = append(layers, protect.Layer{Kind: protect.GeneralGloDed, Protection: ciphering, Compressed: m.config.Model.Compression})
	}
	notification := apdu.Notification{Invoke: 1, Body: axdr.Structure(m.value(deviceName), m.value(label)).Encode()}
	message, err := a.protect(notification.Marshal(), layers)
	if err != nil {
		return err
	}
	m.pushes = append(m.pushes, push{a.address, message})
	return nil
}

// send delivers pushes, each once. It must not be called under the meter's lock.
func (m *Meter) send(pushes []push) {
	for _, p := range pushes {
		err := link.Send(context.Background(), m.pushTo, pushTimeout, m.config.Model.ServerAddress, p.client, p.message)
		if err != nil {
			m.logf("a push to %v failed: %v", m.pushTo, err)
		}
	}
}
