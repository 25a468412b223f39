package profiles

import (
	"github.com/dlmsca/dlmsca/cert"
)

// An extensionTable says which extensions the profiles of one standard have.
// It makes the rules that lint them, and [Profile.Extensions] builds from it.
type extensionTable struct {
	prefix string // of its rules' names
	scope  scope
	clause string
	rows   []row
}

// A row says which profiles must, should and must never have one extension. In
// all other profiles it is optional.
type row struct {
	extension           *extension
	must, should, never scope
	flag                criticality
	clause              string
}

// A criticality is what an extension's critical field has to be.
type criticality uint8

const (
	notCritical         criticality = iota
	critical                        // anything else is an error
	criticalRecommended             // anything else is a warning
	criticalIfNoSubject             // with a subject, either value is allowed
)

const (
	greenBook  = "Green Book "
	smkiClause = "SMKI test certificates"
)

// greenBookTable is Table 28, with the critical flags of the clauses below it.
var greenBookTable = extensionTable{"", greenBookProfiles, greenBook + "Table 28", []row{
	{extension: &authorityKeyID, must: greenBookProfiles &^ root, clause: greenBook + "9.2.6.4.4.2"},
	{extension: &subjectKeyID, must: greenBookCAs, clause: greenBook + "9.2.6.4.4.3"},
	{extension: &keyUsage, must: greenBookProfiles, flag: critical, clause: greenBook + "9.2.6.4.4.4"},
	{extension: &policies, must: subCA | tls, clause: greenBook + "9.2.6.4.4.5"},
	{extension: &subjectAltName, flag: criticalIfNoSubject, clause: greenBook + "9.2.6.4.4.6"},
	{extension: &issuerAltName, never: greenBookEntities, clause: greenBook + "9.2.6.4.4.7"},
	{extension: &basicConstraints, must: greenBookCAs, never: greenBookEntities, flag: critical, clause: greenBook + "9.2.6.4.4.8"},
	{extension: &extendedKeyUsage, must: tls, never: greenBookProfiles &^ tls, clause: greenBook + "9.2.6.4.4.9"},
	{extension: &crlPoints, never: greenBookEntities, clause: greenBook + "9.2.6.4.4.10"},
}}

// smkiTable is what the UK's public test certificates have. A few of them lack
// authorityKeyIdentifier or the critical flag on their policies.
var smkiTable = extensionTable{"smki-", smki, smkiClause, []row{
	{extension: &authorityKeyID, should: smki &^ smkiRoot, clause: smkiClause},
	{extension: &subjectKeyID, must: smkiCAs | organisations, clause: smkiClause},
	{extension: &keyUsage, must: smki, flag: critical, clause: smkiClause},
	{extension: &policies, must: smki, flag: criticalRecommended, clause: smkiClause},
	{extension: &subjectAltName, must: devices, never: smki &^ devices, flag: critical, clause: smkiClause},
	{extension: &issuerAltName, never: smki, clause: smkiClause},
	{extension: &basicConstraints, must: smkiCAs, never: smki &^ smkiCAs, flag: critical, clause: smkiClause},
	{extension: &extendedKeyUsage, never: smki, clause: smkiClause},
	{extension: &crlPoints, never: smki, clause: smkiClause},
}}

// KeyUsage returns the bits that the profile sets, no more and no fewer (Green
// Book Table 29).
func (p Profile) KeyUsage() cert.KeyUsage {
	switch s := p.scope(); {
	case s&cas != 0:
		return cert.KeyCertSign | cert.CRLSign
	case s&tls != 0:
		return cert.DigitalSignature | cert.KeyAgreement
	case s&(keyAgree|deviceAgree|orgAgree) != 0:
		return cert.KeyAgreement
	case s != 0:
		return cert.DigitalSignature
	}
	return 0
}

func (t extensionTable) rules() (rules []rule) {
	for _, r := range t.rows {
		id := r.extension.id
		missing := func(v *target) *violation {
			if _, present := v.extensions.Find(id); !present {
				return found("no %s", id.Name())
			}
			return nil
		}
		forbidden := func(v *target) *violation {
			if _, present := v.extensions.Find(id); present {
				return found("the extension %s", id.Name()).expect("none in the profile %v", v.profile)
			}
			return nil
		}
		name := t.prefix + r.extension.name
		for _, candidate := range []rule{
			{name + "-missing", Error, r.must, t.clause, "the extension " + id.Name(), missing},
			{name + "-missing", Warning, r.should, t.clause, "the extension " + id.Name(), missing},
			{name + "-forbidden", Error, r.never, t.clause, "no " + id.Name(), forbidden},
			r.criticalityRule(name+"-criticality", t.scope&^r.never),
		} {
			if candidate.scope != 0 {
				rules = append(rules, candidate)
			}
		}
	}
	return rules
}

func (r row) criticalityRule(name string, s scope) rule {
	level := Error
	expected := "a critical " + r.extension.id.Name()
	switch r.flag {
	case notCritical:
		expected = "a non-critical " + r.extension.id.Name()
	case criticalRecommended:
		level = Warning
	case criticalIfNoSubject:
		expected += " when the subject is empty"
	}
	return rule{name, level, s, r.clause, expected, func(v *target) *violation {
		e, present := v.extensions.Find(r.extension.id)
		switch {
		case !present, e.Critical == r.flag.set(v.subject), e.Critical && r.flag == criticalIfNoSubject:
			return nil
		case e.Critical:
			return found("a critical %s", e.ID.Name())
		}
		return found("a non-critical %s", e.ID.Name())
	}}
}

// set reports whether an issuer marks the extension critical.
func (f criticality) set(subject cert.Name) bool {
	return f != notCritical && (f != criticalIfNoSubject || subject.Empty())
}
