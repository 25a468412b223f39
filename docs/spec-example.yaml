# yaml-language-server: $schema=spec.schema.json
#
# A company profile for "dlmsca lint --spec" and "dlmsca verify --spec".
# Every key is optional. specs.md describes them.

# Findings cite this name.
name: Acme companion specification 2.1

# Conditions, by profile. A profile that is not listed has only the standard's rules.
profiles:
  datasign: &meter                 # "&meter" names these conditions, for use below
    suites: [p256]                 # p256, p384 or gost
    max_size: 512                  # bytes of DER
    title_prefixes: [4D4D4D]
    forbid_extensions: [subjectAltName]
    # max_validity: 20y            # this also refuses an indefinite validity
    # subject: {country: DE, organization: "Acme *"}
    # policies: [1.3.6.1.4.1.32473.1]
    # require_extensions: [certificatePolicies]
  keyagree: *meter
  sub-ca:
    suites: [p256, p384]
    max_validity: 40y

# Other levels for rules: error, warning, notice or off.
rules:
  set-title-keys: error            # new meters have only one key for each use
  extension-unlisted: off

# Known faults that are accepted for now. They stay in the report.
waivers:
  - rule: key-usage-criticality
    path: vendor-b/*               # leave this out to cover every file
    reason: fixed in firmware 4.2
    expires: 2027-06-30            # the last day on which it applies
