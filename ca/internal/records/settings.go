package records

import (
	"errors"
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
)

const (
	// SettingsSpace holds the settings of the whole PKI.
	SettingsSpace = "settings"
	// PoliciesSetting is the name of the policies in SettingsSpace.
	PoliciesSetting = "policies"

	// RequestSpace holds the CSR of each CA that has had to wait for its certificate.
	RequestSpace = "ca-requests"
)

// ReadPolicies returns the certificate policies for templates that name none.
func ReadPolicies(tx *store.Tx) (policies []cert.OID, err error) {
	text, err := tx.Value(SettingsSpace, PoliciesSetting)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for dotted := range strings.FieldsSeq(string(text)) {
		oid, err := cert.ParseOID(dotted)
		if err != nil {
			return nil, fmt.Errorf("the PKI's policies in the store: %w", err)
		}
		policies = append(policies, oid)
	}
	return policies, nil
}

// WritePolicies stores the certificate policies for templates that name none.
func WritePolicies(tx *store.Tx, actor string, policies []cert.OID) error {
	var text []byte
	for _, oid := range policies {
		text = fmt.Appendln(text, oid)
	}
	return tx.PutValue(actor, SettingsSpace, PoliciesSetting, text)
}
