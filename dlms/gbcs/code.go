package gbcs

import "slices"

// The message codes, except those of the modes.
const (
	codeListAnchors         = 0x0008
	codeNewKey              = 0x000A
	codeStoreCert           = 0x000B
	codeReadCert            = 0x000C
	codeListAnchorsExtended = 0x011B
	codeReplaceAlert        = 0x00CB
	codeLoadControllerAlert = 0x0124
)

var useCases = map[uint16]string{
	codeListAnchors:         "CS02a",
	codeNewKey:              "CS02c",
	codeStoreCert:           "CS02d",
	codeReadCert:            "CS02e",
	codeListAnchorsExtended: "CS02f",
	codeReplaceAlert:        "CS02b",
	codeLoadControllerAlert: "CS02g",
}

// A mode says whose trust anchors a role replaces. Each has a message code of its own.
type mode struct {
	number  uint64
	code    uint16
	useCase string
	sender  Role
	target  Role
	anyRole bool // target does not apply
}

var modes = []mode{
	{number: 2, code: 0x0102, useCase: "CS02b", sender: Supplier, target: Supplier},
	{number: 3, code: 0x0103, useCase: "CS02b", sender: NetworkOperator, target: NetworkOperator},
	{number: 4, code: 0x0104, useCase: "CS02b", sender: Broker, target: Broker},
	{number: 5, code: 0x0105, useCase: "CS02b", sender: WANProvider, target: WANProvider},
	{number: 6, code: 0x0106, useCase: "CS02b", sender: ChangeOfSupplier, target: ChangeOfSupplier},
	{number: 7, code: 0x0107, useCase: "CS02b", sender: ChangeOfSupplier, target: Supplier},
	{number: 8, code: 0x0108, useCase: "CS02b", sender: Recovery, anyRole: true},
	{number: 9, code: 0x0109, useCase: "CS02b", sender: Root, anyRole: true}, // by the root's contingency key
	{number: 10, code: 0x0125, useCase: "CS02g", sender: LoadController, target: LoadController},
	{number: 11, code: 0x0126, useCase: "CS02g", sender: Supplier, target: LoadController},
}

func findMode(fits func(mode) bool) (mode, bool) {
	i := slices.IndexFunc(modes, fits)
	if i < 0 {
		return mode{}, false
	}
	return modes[i], true
}

func modeOfCode(code uint16) (mode, bool) {
	return findMode(func(m mode) bool { return m.code == code })
}

// UseCase returns the name of a message code's use case, such as CS02c. It returns ""
// for a code that [Read] does not know.
func UseCase(code uint16) string {
	if m, found := modeOfCode(code); found {
		return m.useCase
	}
	return useCases[code]
}
