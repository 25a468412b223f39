package hint

import "testing"

func TestRewordFindsTheStepThatEndsAText(t *testing.T) {
	flags := Wording{
		"renew CA %s":               "run renew %s",
		"if it is old, renew CA %s": "run renew --old %s",
		"sign %s again":             "run sign %s",
		"set Force":                 "add --force",
	}
	for text, want := range map[string]string{
		Step("renew CA %s").Text("sub"): "run renew sub",
		"it expired: renew CA sub":      "it expired: run renew sub",
		"if it is old, renew CA sub":    "run renew --old sub",
		"it is stale; sign a, b again":  "it is stale; run sign a, b",
		"to go on, set Force":           "to go on, add --force",
		"set Force and wait":            "set Force and wait",
		"nobody may renew CA sub":       "nobody may renew CA sub",
		"sign again":                    "sign again",
		"100% of it":                    "100% of it",
		"":                              "",
	} {
		if got := flags.Reword(text); got != want {
			t.Errorf("%q became %q, want %q", text, got, want)
		}
	}
}
