package link

import (
	"bytes"
	"errors"
	"io"
)

// serveHDLC is the secondary station. It answers to any physical address. With
// once, it returns io.EOF after it has answered a DISC frame.
func serveHDLC(s Stream, server uint16, h Handler, once bool) error {
	frames := frameReader{r: s}
	links := map[uint16]*secondary{}
	for {
		f, err := frames.read()
		if err != nil {
			return err
		}
		if f.control&^pollFinal == ui && f.to.isAllStations() {
			if err := handleBroadcast(h, f.from.upper(), bytes.TrimPrefix(f.info, llcCommand)); err != nil {
				return err
			}
			continue
		}
		if f.to.upper() != server || len(f.from) != 1 {
			continue
		}
		client := f.from.upper()
		l, connected := links[client]
		reply := frame{control: dm}
		switch {
		case f.control == snrm:
			h.Reset(client)
			delete(links, client)
			if p, err := parseParameters(f.info); err == nil {
				links[client] = &secondary{limits: parameters{transmit: p.receive, receive: p.transmit}}
				reply = frame{control: ua, info: links[client].limits.marshal()}
			}
		case !connected:
		case f.control == disc:
			h.Reset(client)
			delete(links, client)
			reply = frame{control: ua, info: l.limits.marshal()}
		default:
			if reply, err = l.answer(f, client, h); err != nil {
				return err
			}
		}
		if f.control&pollFinal == 0 {
			continue
		}
		reply.to = f.from
		reply.from = f.to
		if _, err := s.Write(reply.marshal()); err != nil {
			return err
		}
		if once && f.control == disc {
			return io.EOF
		}
	}
}

// A secondary is the meter's end of one client's link.
type secondary struct {
	limits       parameters
	acknowledged byte     // N(S) of out[0]
	received     byte     // V(R)
	in           []byte   // the request so far
	out          [][]byte // segments of the reply that are not yet acknowledged
}

// answer handles an information or supervisory frame. A repeated frame changes
// nothing and so gets the same answer again.
func (l *secondary) answer(f frame, client uint16, h Handler) (frame, error) {
	if !f.control.isInformation() && !f.control.isSupervisory() || len(f.info) > l.limits.receive {
		return frame{control: frmr}, nil
	}
	if len(l.out) > 0 && f.control.received() == next(l.acknowledged) {
		l.out = l.out[1:]
		l.acknowledged = next(l.acknowledged)
	}
	if f.control.isInformation() && f.control.sent() == l.received {
		l.received = next(l.received)
		l.in = append(l.in, f.info...)
		if len(l.in) > len(llcCommand)+MaxAPDU {
			return frame{}, errors.New("the client's HDLC segments do not end")
		}
		if !f.segmented {
			request, ok := bytes.CutPrefix(l.in, llcCommand)
			l.in = nil
			l.out = nil
			if !ok {
				return frame{control: frmr}, nil
			}
			reply, err := h.Handle(client, request)
			if err != nil {
				return frame{}, err
			}
			if reply != nil {
				l.out = segments(llcResponse, reply, l.limits.transmit)
			}
		}
	}
	if len(l.out) == 0 {
		return frame{control: receiveReady(l.received)}, nil
	}
	return frame{control: information(l.acknowledged, l.received), segmented: len(l.out) > 1, info: l.out[0]}, nil
}
