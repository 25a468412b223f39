package templates

import (
	"errors"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// A ValidityError means that a certificate would outlast its issuer, or that
// the issuer is not valid now.
type ValidityError struct {
	Now, NotAfter                   time.Time // of the certificate that was refused
	IssuerNotBefore, IssuerNotAfter time.Time
}

// Error says which date is the problem.
func (e *ValidityError) Error() string {
	switch {
	case e.Now.Before(e.IssuerNotBefore):
		return "the issuing CA is not valid until " + e.IssuerNotBefore.Format(time.RFC3339)
	case !e.Now.Before(e.IssuerNotAfter):
		return "the issuing CA expired on " + formatDate(e.IssuerNotAfter)
	}
	return fmt.Sprintf("the certificate would be valid until %s, but the issuing CA expires on %s", formatDate(e.NotAfter), formatDate(e.IssuerNotAfter))
}

// Hint says how to fix the problem.
func (e *ValidityError) Hint() string {
	switch {
	case e.Now.Before(e.IssuerNotBefore):
		return "check this machine's clock"
	case !e.Now.Before(e.IssuerNotAfter):
		return string(hint.TemplateRenewIssuer)
	}
	return "renew the CA, or use a template with a shorter validity or with past_issuer: cut"
}

func formatDate(t time.Time) string { return t.Format(time.DateOnly) }

// meterLifeYears is how many years a meter stays in the field.
const meterLifeYears = 20

// CheckValidity refuses an [Input.Validity] that is longer than the template's.
func (t *Template) CheckValidity(validity time.Duration) error {
	if validity < time.Minute {
		return errors.New("a validity must be at least one minute")
	}
	// Months count as their longest, so that the answer does not depend on the date.
	p := t.settings.Validity
	days := p.Months/12*366 + p.Months%12*31
	if p.Indefinite || validity <= time.Duration(days*24*60+p.Minutes)*time.Minute {
		return nil
	}
	return hint.With(fmt.Errorf("the template %q allows a validity of at most %v", t.name, p), "ask for a shorter validity, or use another template")
}

func (s *settings) setValidity(draft *cert.Draft, in *Input) (warnings []string, err error) {
	now := in.Now.UTC().Truncate(time.Second)
	draft.NotBefore = s.Backdate.Before(now)
	draft.NotAfter = s.Validity.After(now)
	shortened := in.Validity > 0 && now.Add(in.Validity).Before(draft.NotAfter)
	if shortened {
		draft.NotAfter = now.Add(in.Validity).Truncate(time.Second)
	}
	indefinite := s.Validity.Indefinite && !shortened
	if in.Issuer == nil {
		return nil, nil
	}
	start := in.Issuer.NotBefore()
	end := in.Issuer.NotAfter()
	outlasts := !indefinite && draft.NotAfter.After(end)
	switch {
	case now.Before(start), !now.Before(end), outlasts && !s.Cut && !in.Cut:
		return nil, &ValidityError{now, draft.NotAfter, start, end}
	case outlasts:
		// Less than a day is not worth a warning. That happens when a CA is created
		// minutes after its parent.
		if draft.NotAfter.After(end.AddDate(0, 0, 1)) {
			wanted := s.Validity.String()
			if shortened {
				wanted = "requested"
			}
			warnings = []string{fmt.Sprintf("the certificate is valid for less than %s: it expires with its issuer on %s", wanted, formatDate(end))}
		}
		draft.NotAfter = end
	case indefinite && end.Before(now.AddDate(meterLifeYears, 0, 0)):
		warnings = []string{fmt.Sprintf("an indefinite certificate validates only as long as its CA, which expires on %s, in fewer than %d years", formatDate(end), meterLifeYears)}
	}
	return warnings, nil
}
