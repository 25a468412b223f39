package gbcs

import (
	"fmt"
	"math"
	"time"

	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Status is a device's result: [OK], or the name of a failure, such as
// wrong-public-key. A failure without a name is "status-" and its number.
type Status string

// OK is the only Status that is not a failure.
const OK Status = "ok"

// The statuses, by their numbers. Only StoreCert and the cells have a number for success.
var (
	newKeyStatuses    = map[uint64]Status{1: "invalid-key-usage", 2: "key-generation-failed", 3: "csr-failed"}
	readCertStatuses  = map[uint64]Status{1: "invalid-key-usage", 2: "no-certificate", 3: "reading-failed"}
	storeCertStatuses = map[uint64]Status{
		0: OK, 1: "invalid-certificate", 2: "wrong-device", 3: "invalid-key-usage", 4: "no-key-pair",
		5: "wrong-public-key", 6: "storing-failed", 7: "key-change-failed",
	}
	cellStatuses = map[uint64]Status{
		0: OK, 5: "bad-certificate", 10: "no-trust-anchor", 17: "no-memory", 25: "anchor-not-found", 30: "busy", 127: "other",
	}
)

// A Response is what a device says in a response, or in the alert that follows a
// future-dated [ReplaceAnchors].
type Response struct {
	// Status is OK, or the first failure. Cells succeed or fail one by one.
	Status Status

	CSR         *csr.Request      // for NewKey; its signature and its device are checked
	Certificate *cert.Certificate // for ReadCert; its device is checked

	Cells  []CellStatus // for ListAnchors and ReplaceAnchors
	Floors []Floor      // for the same
	// Deferred says that the device has accepted a future-dated ReplaceAnchors or
	// a cancellation, and has not changed any cell.
	Deferred bool

	// An alert has the time of execution, and the originator counter of its command.
	ExecutedAt     time.Time
	CommandCounter uint64
}

// A CellStatus is a device's report on one cell. If it could not list a role, Cell has
// only that role, and there is no credential.
type CellStatus struct {
	Cell    Cell
	Status  Status
	Current *Credential
	Old     *Credential // before a replacement; equal to Current if that failed
}

// A Credential identifies the key in a cell.
type Credential struct {
	Holder systitle.Title // zero for the root
	KeyID  []byte         // the certificate's subjectKeyIdentifier
}

func (r *reader) status(tag asn1.Tag, names map[uint64]Status) Status {
	number := r.integer(tag, "the status", math.MaxUint16)
	if name, known := names[number]; known {
		return name
	}
	return Status(fmt.Sprintf("status-%d", number))
}

// response reads the payload of a response or an alert whose code is known.
func (r *reader) response(header *dlms.GBCSMessage) *Response {
	response := &Response{Status: OK}
	switch code := header.Code; {
	case code == codeStoreCert:
		response.Status = r.status(asn1.INTEGER, storeCertStatuses)
	case code == codeNewKey && r.next(asn1.INTEGER):
		response.Status = r.status(asn1.INTEGER, newKeyStatuses)
	case code == codeNewKey:
		response.CSR = r.csr()
	case code == codeReadCert && r.next(asn1.INTEGER):
		response.Status = r.status(asn1.INTEGER, readCertStatuses)
	case code == codeReadCert:
		response.Certificate = r.certificate()
	case code == codeListAnchors, code == codeListAnchorsExtended:
		r.list(asn1.SEQUENCE, "the list of roles", func(r *reader) { r.sequence("a role's report", response.readRole) })
	case header.Kind == dlms.GBCSAlert:
		r.sequence("the alert", response.readAlert)
	default:
		r.sequence("the response", response.readReplacement)
	}
	return response
}

func (r *reader) csr() *csr.Request {
	request, err := csr.Parse(r.element("the CSR"))
	if err != nil {
		r.failf("the CSR: %w", err)
	}
	return request
}

func (response *Response) addCell(cell CellStatus) {
	response.Cells = append(response.Cells, cell)
	if response.Status == OK {
		response.Status = cell.Status
	}
}

func (response *Response) readRole(r *reader) {
	role := r.role()
	status := r.status(asn1.ENUM, cellStatuses)
	if status != OK {
		response.addCell(CellStatus{Cell: Cell{Role: role}, Status: status})
		return
	}
	if r.next(asn1.INTEGER) {
		response.Floors = append(response.Floors, Floor{Role: role, Counter: r.counter(asn1.INTEGER, "a role's counter")})
	}
	r.list(asn1.SEQUENCE, "the list of cells", func(r *reader) {
		r.sequence("a cell", func(r *reader) {
			response.addCell(CellStatus{Cell: r.cellOf(role), Status: OK, Current: r.credential()})
		})
	})
}

func (response *Response) readReplacement(r *reader) {
	r.expect(len(r.content(asn1.NULL, "the acknowledgement")) == 0, "the acknowledgement")
	response.Deferred = !r.next(asn1.SEQUENCE)
	if !response.Deferred {
		r.sequence("the outcome", response.readOutcome)
	}
}

func (response *Response) readAlert(r *reader) {
	const alertSucceeded, alertFailed = 0x8F66, 0x8F67
	code := r.integer(asn1.INTEGER, "the alert code", math.MaxUint16)
	if code != alertSucceeded && code != alertFailed {
		r.failf("the alert code is %04X, not %04X or %04X", code, alertSucceeded, alertFailed)
	}
	response.ExecutedAt = r.time("the time of execution")
	r.sequence("the outcome", response.readOutcome)
	if code == alertFailed && response.Status == OK {
		response.Status = "failed"
	}
}

func (response *Response) readOutcome(r *reader) {
	response.CommandCounter = r.counter(asn1.INTEGER, "the command's counter")
	r.counter(asn1.INTEGER, "the mode")
	response.Floors = r.floors(asn1.SEQUENCE)
	r.list(asn1.SEQUENCE, "the list of cells", func(r *reader) {
		r.sequence("a cell's outcome", func(r *reader) {
			var cell CellStatus
			cell.Cell = r.cell(asn1.SEQUENCE)
			cell.Status = r.status(asn1.ENUM, cellStatuses)
			cell.Old = r.credential()
			cell.Current = r.credential()
			response.addCell(cell)
		})
	})
}
