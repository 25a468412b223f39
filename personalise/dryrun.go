package personalise

import (
	"context"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

// lookUp is Records.Find for a dry run, which cannot do without the answer.
func (j *job) lookUp(ctx context.Context, s ca.Selector) ([]ca.Record, error) {
	records, err := j.records.Find(ctx, s)
	if hasCause(err, ca.Forbidden) {
		// This must not count as a refusal of the meter, because Replace overrides those.
		return nil, stationError{hint.With(fmt.Errorf("a dry run cannot read the CA's records: %s", err.Error()), "it needs an account with the read permission")}
	}
	return records, asStationError(err)
}

// predictConfirm returns what CA.Confirm would, and changes nothing.
func (j *job) predictConfirm(ctx context.Context, c *cert.Certificate) (*ca.Issued, error) {
	records, err := j.lookUp(ctx, ca.Selector{Certificate: c})
	if err != nil {
		return nil, err
	}
	if len(records) == 0 {
		return nil, refusal{fmt.Errorf("certificate %v is not on record", c.Serial())}
	}
	record := records[0]
	// A revoked CA above it does not stop a valid certificate from being kept.
	record.RevokedCA = ""
	if problem := recordedProblem(record, c); problem != "" {
		return nil, refusal{fmt.Errorf("certificate %v: %s", c.Serial(), problem)}
	}
	issued := &ca.Issued{Record: records[0], Existing: record.Status != ca.Pending}
	if issued.Existing {
		return issued, nil
	}
	others, err := j.unrevoked(ctx, record.Profile)
	if err != nil {
		return nil, err
	}
	for _, other := range others {
		if other.Serial != record.Serial {
			issued.Replaced = append(issued.Replaced, other.Serial)
		}
	}
	j.result.Planned = append(j.result.Planned, fmt.Sprintf("confirm the pending %s certificate %v", record.Profile, record.Serial))
	return issued, nil
}

// predictCertify notes what certifyNewKey would do.
func (j *job) predictCertify(ctx context.Context, template *templates.Template) error {
	profile := template.Profile()
	if err := j.importChain(ctx); err != nil {
		return err
	}
	records, err := j.unrevoked(ctx, profile)
	if err != nil {
		return inStep(err, "look up the %s certificates", profile)
	}
	for _, r := range records {
		if r.Status != ca.Pending && !j.replace {
			taken := refusal{fmt.Errorf("%v has the %s certificate %v already", j.title, profile, r.Serial)}
			return inStep(j.withTitleTakenHint(taken), "issue the %s certificate", profile)
		}
	}
	for _, r := range records {
		j.noteRevoked(r.Serial)
	}
	j.result.Planned = append(j.result.Planned, fmt.Sprintf("generate and certify a new %s key pair", profile))
	return nil
}

// unrevoked returns the system title's certificates that a new key would supersede.
func (j *job) unrevoked(ctx context.Context, profile profiles.Profile) ([]ca.Record, error) {
	records, err := j.lookUp(ctx, ca.Selector{Title: &j.title, Profile: profile})
	if isNotFound(err) {
		return nil, nil
	}
	return slices.DeleteFunc(records, func(r ca.Record) bool {
		// A shipment has put the manufacturer's certificates on record, but only it can revoke them.
		isForeign := j.takeover != nil && r.Adopted && r.Certificate != nil && !isSignedBy(r.Certificate, j.chain[0])
		return isForeign || r.Status == ca.Revoked || r.Status == ca.Expired
	}), err
}
