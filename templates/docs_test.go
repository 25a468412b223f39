package templates_test

import (
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

var update = flag.Bool("update", false, "write docs/rules.md and docs/spec.schema.json afresh")

const rulesIntroduction = `# Lint rules

<!-- Generated from the rule table: go test ./templates -run TestRulesPage -update -->

'dlmsca lint' applies these rules, and nothing that breaks one of level *error* is ever signed. Names never
change, so a job may [ignore](ci.md) one by name. 'dlmsca lint --list-rules' prints the same table.

| Level | Meaning |
|---|---|
| error | Against a requirement |
| warning | Against a recommendation or an informative table, or a fault that is common and that most software tolerates |
| notice | Allowed, but worth knowing |

Green Book clause numbers are those of a draft of its security chapter. The GOST rules follow R 1323565.1.023
through its English counterpart, RFC 9215. The SMKI rules describe the UK's public test certificates: the
policy documents were not read, and no sample of an SMKI root was available. No rule has been tried against a
certificate from a real Green Book meter.

Rules that need the issuer's certificate run only with '--issuer'. A root is its own issuer.
A [spec](specs.md) can change the level of a rule, or waive it.

## Profiles

Without '--profile', the first line that fits decides.

| Shape | Profile |
|---|---|
| A CA with critical policies and a short key identifier; and with OU 00 or 07, or with no OU if it is a root or has path length 0 | 'smki-root' if self-signed, else 'smki-ca' |
| Any other CA | 'root' if self-signed, else 'sub-ca' |
| The purpose OCSPSigning, and no system title | 'ocsp-responder' |
| An x500UniqueIdentifier in the subject | 'smki-org-datasign' or 'smki-org-keyagree' |
| An empty subject and no long key identifier; with critical policies, or with a UK policy, P-256 and no expiry date | 'smki-device-datasign' or 'smki-device-keyagree' |
| digitalSignature and keyAgreement | 'tls' |
| keyAgreement | 'keyagree' |
| Anything else | 'datasign' |
`

// TestRulesPage lives here because the page has the templates' rules too.
func TestRulesPage(t *testing.T) {
	sections := []struct{ prefix, title string }{
		{"", "Certificates"}, {"gost-", "GOST"}, {"smki-", "UK SMKI"}, {"ocsp-", "OCSP responders"}, {"request-", "Requests"}, {"crl-", "CRLs"}, {"template-", "With `--template`"},
		{"spec-", "With `--spec`"}, {"set-", "Across a set"},
	}
	rows := make([]string, len(sections))
	for _, r := range append(profiles.Rules(), templates.Rules()...) {
		section := 0
		for i, s := range sections {
			if strings.HasPrefix(r.Name, s.prefix) && (s.prefix != "crl-" || r.CRLs) {
				section = i
			}
		}
		rows[section] += fmt.Sprintf("| `%s` | %v | %s | %s | %s |\n", r.Name, r.Level, appliesTo(r), r.Expected, r.Clause)
	}
	page := strings.NewReplacer("'s ", "'s ", "'", "`").Replace(rulesIntroduction)
	for i, s := range sections {
		page += "\n## " + s.title + "\n\n| Rule | Level | Applies to | Expects | Clause |\n|---|---|---|---|---|\n" + rows[i]
	}
	const path = "../docs/rules.md"
	if *update {
		if err := os.WriteFile(path, []byte(page), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if string(testenv.ReadFile(t, path)) != page {
		t.Error("docs/rules.md is out of date: go test ./templates -run TestRulesPage -update")
	}
}

// appliesTo names what a rule applies to, a whole group in one word.
func appliesTo(r profiles.Rule) string {
	all := profiles.All()
	var words []string
	rest := slices.Clone(r.Profiles)
	for _, group := range []struct {
		name    string
		members []profiles.Profile
	}{{"certificates", all}, {"Green Book", all[:5]}, {"SMKI", all[5:11]}, {"SMKI devices", all[7:9]}, {"SMKI organisations", all[9:11]}} {
		others := slices.DeleteFunc(slices.Clone(rest), func(p profiles.Profile) bool { return slices.Contains(group.members, p) })
		if len(rest)-len(others) == len(group.members) {
			words, rest = append(words, group.name), others
		}
	}
	for i, p := range rest {
		words = slices.Insert(words, i, p.String())
	}
	if r.Requests {
		words = append(words, "CSRs")
	}
	if r.CRLs {
		words = append(words, "CRLs")
	}
	return strings.Join(words, ", ")
}

func TestTemplatesPageLoads(t *testing.T) {
	blocks := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllSubmatch(testenv.ReadFile(t, "../docs/templates.md"), -1)
	if len(blocks) == 0 {
		t.Fatal("docs/templates.md has no examples")
	}
	for _, block := range blocks {
		if _, err := templates.Parse("example", block[1]); err != nil {
			t.Errorf("%v in\n%s", err, block[1])
		}
	}
}
