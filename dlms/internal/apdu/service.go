package apdu

import (
	"encoding/binary"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
)

// A Service is GET, SET or ACTION, as the tag of its request.
type Service byte

// The services. The tag of each response is four higher.
const (
	Get    Service = 0xC0
	Set    Service = 0xC1
	Action Service = 0xC3

	responseOffset = 4
)

// String returns GET, SET or ACTION.
func (s Service) String() string {
	return nameOf(map[Service]string{Get: "GET", Set: "SET", Action: "ACTION"}, s, "APDU %02X", byte(s))
}

// Conformance returns the bits that allow the service and its block transfer.
func (s Service) Conformance() (service, blocks Conformance) {
	switch s {
	case Get:
		return CanGet, GetBlocks
	case Set:
		return CanSet, SetBlocks
	default:
		return CanAction, ActionBlocks
	}
}

// A Form is the variant of a request or response, such as Get-Request-Normal or
// Get-Request-Next. Each service numbers its forms differently.
type Form int

// The forms. Lists are not supported.
const (
	Normal     Form = iota + 1
	FirstBlock      // of a request, with its Ref
	Block           // of data
	Next            // acknowledges a block and asks for more
	LastAck         // the result of a SET that came in blocks
)

var (
	requestForms = map[Service]map[byte]Form{
		Get:    {1: Normal, 2: Next},
		Set:    {1: Normal, 2: FirstBlock, 3: Block},
		Action: {1: Normal, 2: Next, 4: FirstBlock, 6: Block},
	}
	responseForms = map[Service]map[byte]Form{
		Get:    {1: Normal, 2: Block},
		Set:    {1: Normal, 2: Next, 3: LastAck},
		Action: {1: Normal, 2: Block, 4: Next},
	}
)

func choiceOf(forms map[byte]Form, f Form) byte {
	for choice, form := range forms {
		if form == f {
			return choice
		}
	}
	return 0
}

// A Ref names an attribute or a method.
type Ref struct {
	Class uint16
	Name  [6]byte
	Index byte
}

// A Message is one request or response.
type Message struct {
	Service Service
	Form    Form
	Invoke  byte   // invoke-id-and-priority
	Ref     Ref    // in a request
	Result  Result // in a response
	Last    bool   // of a block
	Number  uint32 // of a block, sent or acknowledged
	Data    []byte // an encoded Data value, a block of one, or nil
}

func (m Message) hasRef() bool { return m.Form == Normal || m.Form == FirstBlock }

func flagByte(set bool) byte {
	if set {
		return 1
	}
	return 0
}

func (m Message) appendBlockHead(b []byte) []byte {
	return binary.BigEndian.AppendUint32(append(b, flagByte(m.Last)), m.Number)
}

func (m *Message) readBlockHead(r *axdr.Reader) {
	m.Last = r.Bool("last-block")
	m.Number = r.Uint32("block-number")
}

// MarshalRequest returns m as a request.
func (m Message) MarshalRequest() []byte {
	b := []byte{byte(m.Service), choiceOf(requestForms[m.Service], m.Form), m.Invoke}
	if m.hasRef() {
		b = binary.BigEndian.AppendUint16(b, m.Ref.Class)
		b = append(b, m.Ref.Name[:]...)
		b = append(b, m.Ref.Index)
		if m.Service != Action {
			b = append(b, 0) // no selective access
		}
	}
	switch {
	case m.Form == Next:
		return binary.BigEndian.AppendUint32(b, m.Number)
	case m.Form != Normal:
		return axdr.AppendOctets(m.appendBlockHead(b), m.Data)
	case m.Service == Action:
		b = append(b, flagByte(m.Data != nil))
	}
	return append(b, m.Data...)
}

func readHead(b []byte, offset byte, forms map[Service]map[byte]Form) (Message, *axdr.Reader) {
	r := axdr.NewReader(b)
	tag := r.Byte("tag")
	choice := r.Byte("choice")
	m := Message{Service: Service(tag - offset), Invoke: r.Byte("invoke-id-and-priority")}
	m.Form = forms[m.Service][choice]
	if m.Form == 0 {
		r.Failf("%02X %02X is not a single GET, SET or ACTION", tag, choice)
	}
	return m, r
}

// ParseRequest reads a request. The Data in it is not decoded.
func ParseRequest(b []byte) (Message, error) {
	m, r := readHead(b, 0, requestForms)
	if m.hasRef() {
		m.Ref.Class = r.Uint16("class-id")
		copy(m.Ref.Name[:], r.Bytes("instance-id", len(m.Ref.Name)))
		m.Ref.Index = r.Byte("attribute or method")
		if m.Service != Action && r.Bool("access-selection") {
			r.Failf("selective access is not supported")
		}
	}
	switch {
	case m.Form == Next:
		m.Number = r.Uint32("block-number")
	case m.Form != Normal:
		m.readBlockHead(r)
		m.Data = r.Octets("raw-data")
	case m.Service == Set, m.Service == Action && r.Bool("method-invocation-parameters"):
		m.Data = readValue(r)
	}
	return m, malformed("request", r.End())
}

func readValue(r *axdr.Reader) []byte {
	if r.Len() == 0 {
		r.Failf("the value is missing")
	}
	return r.Rest()
}

// MarshalResponse returns m as a response.
func (m Message) MarshalResponse() []byte {
	b := []byte{byte(m.Service) + responseOffset, choiceOf(responseForms[m.Service], m.Form), m.Invoke}
	switch m.Form {
	case Next:
		return binary.BigEndian.AppendUint32(b, m.Number)
	case LastAck:
		return binary.BigEndian.AppendUint32(append(b, byte(m.Result)), m.Number)
	case Block:
		b = m.appendBlockHead(b)
	}
	switch {
	case m.Service == Get && m.Result != Success:
		return append(b, 1, byte(m.Result))
	case m.Service == Get:
		b = append(b, 0)
	case m.Service == Set:
		return append(b, byte(m.Result))
	case m.Form == Normal && m.Data == nil:
		return append(b, byte(m.Result), 0)
	case m.Form == Normal:
		b = append(b, byte(m.Result), 1, 0)
	}
	if m.Form == Block {
		return axdr.AppendOctets(b, m.Data)
	}
	return append(b, m.Data...)
}

// ParseResponse reads a response. The Data in it is not decoded.
func ParseResponse(b []byte) (Message, error) {
	m, r := readHead(b, responseOffset, responseForms)
	hasData := false
	switch {
	case m.Form == Next:
		m.Number = r.Uint32("block-number")
	case m.Form == LastAck:
		m.Result = Result(r.Byte("result"))
		m.Number = r.Uint32("block-number")
	case m.Form == Block:
		m.readBlockHead(r)
		if m.Service == Action || m.readDataResult(r) {
			m.Data = r.Octets("raw-data")
		}
	case m.Service == Get:
		hasData = m.readDataResult(r)
	default:
		m.Result = Result(r.Byte("result"))
		// Some meters end an ACTION's response without the flag.
		hasData = m.Service == Action && r.Len() > 0 && r.Bool("return-parameters") && m.readDataResult(r)
	}
	if hasData {
		m.Data = readValue(r)
	}
	return m, malformed("response", r.End())
}

// readDataResult reads the head of a Get-Data-Result, and reports whether data follows.
func (m *Message) readDataResult(r *axdr.Reader) bool {
	if !r.Bool("result") {
		return true
	}
	if result := Result(r.Byte("data-access-result")); m.Result == Success {
		m.Result = result
	}
	if m.Service == Get && m.Result == Success {
		r.Failf("it reports success, but has no data")
	}
	return false
}

// Describe names a request, for a trace.
func (m Message) Describe() string {
	if !m.hasRef() {
		return fmt.Sprintf("%v block %d", m.Service, m.Number)
	}
	n := m.Ref.Name
	return fmt.Sprintf("%v class %d, %d.%d.%d.%d.%d.%d, index %d", m.Service, m.Ref.Class, n[0], n[1], n[2], n[3], n[4], n[5], m.Ref.Index)
}
