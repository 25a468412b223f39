package main

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/pkits"
)

func pkitsCommand(c pkits.Case) []string {
	args := []string{"verify", c.Leaf(), "--rfc5280", "--json", "--at", pkits.Time().Format(time.RFC3339), "--anchor", c.Path[0]}
	for flag, values := range map[string][]string{"--untrusted": c.Untrusted(), "--crl": c.CRLs, "--policy": c.Policies} {
		for _, value := range values {
			args = append(args, flag, value)
		}
	}
	for flag, set := range map[string]bool{"--explicit-policy": c.ExplicitPolicy, "--inhibit-mapping": c.InhibitMapping, "--inhibit-any": c.InhibitAny} {
		if set {
			args = append(args, flag)
		}
	}
	return args
}

func TestVerifyPKITS(t *testing.T) {
	type link struct {
		AtFault bool `json:"at_fault"`
	}
	for _, c := range pkits.Cases(t) {
		t.Run(c.ID+" "+c.Name, func(t *testing.T) {
			var stdout, stderr bytes.Buffer
			status := run(t.Context(), pkitsCommand(c), nil, &stdout, &stderr)
			var got struct {
				Passed   bool
				Reason   string
				Policies []string
				Path     []link
			}
			if err := json.Unmarshal(stdout.Bytes(), &got); err != nil {
				t.Fatalf("exit status %d: %v\n%s", status, err, &stderr)
			}
			wantStatus, wantDepth := 1, c.Refusal.Depth
			if c.Valid {
				wantStatus, wantDepth = 0, -1
			}
			depth := slices.Index(got.Path, link{true})
			if status != wantStatus || got.Passed != c.Valid || got.Reason != c.Refusal.Reason || depth != wantDepth ||
				!strings.Contains(stderr.String(), c.Refusal.Text) || !slices.Equal(got.Policies, c.ValidPolicies) {
				t.Errorf("exit status %d, want %d with %+v and policies %v\n%s%s", status, wantStatus, c.Refusal, c.ValidPolicies, &stdout, &stderr)
			}
		})
	}
}
