package personalise

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// A Policy is a meter's security policy (Green Book Table 34): the protection that it
// requires of requests, and that it applies to responses.
type Policy struct{ Requests, Responses dlms.Protection }

// ParsePolicy reads a list of authenticated, encrypted and signed, with commas between
// them. Each applies to both directions, unless it ends in -requests or -responses.
func ParsePolicy(text string) (Policy, error) {
	var p Policy
	for item := range strings.SplitSeq(strings.ToLower(text), ",") {
		name, direction, hasDirection := strings.Cut(strings.TrimSpace(item), "-")
		protection, err := dlms.ParseProtection(name)
		switch {
		case err != nil, protection == 0, hasDirection && direction != "requests" && direction != "responses":
			return Policy{}, fmt.Errorf("%.30q is not authenticated, encrypted or signed, optionally with -requests or -responses", item)
		case direction == "requests":
			p.Requests |= protection
		case direction == "responses":
			p.Responses |= protection
		default:
			p = p.union(Policy{protection, protection})
		}
	}
	return p, nil
}

// String describes the policy.
func (p Policy) String() string {
	return fmt.Sprintf("requests: %v; responses: %v", p.Requests, p.Responses)
}

func (p Policy) union(other Policy) Policy {
	return Policy{p.Requests | other.Requests, p.Responses | other.Responses}
}

// PolicyOptions may be left zero, to read the policy only.
type PolicyOptions struct {
	// Activate is added to each meter's policy. That cannot be undone.
	Activate Policy
	// Trust's Records give the meter's signing certificate, if the policy has signatures
	// and the configuration lacks it.
	Trust Trust
	// DryRun makes the checks, and says in the Result what would be activated.
	DryRun bool
}

// PolicyTask returns the task that sets [Result.Policy], and makes the policy stricter
// if the options say so.
//
// The whole exchange already has the protection that the new policy will require. So a
// client that could not meet that policy fails before it changes anything, and a rerun
// reaches the meter whether or not the change arrived.
func PolicyTask(o PolicyOptions) *Task {
	task := &Task{kind: activateKind, dryRun: o.DryRun}
	if o.Activate == (Policy{}) {
		task.kind = policyKind
	}
	task.do = func(ctx context.Context, row taskRow) (*Result, error) {
		result := &Result{}
		return result, o.apply(ctx, row.Config, result)
	}
	return task
}

func (o PolicyOptions) apply(ctx context.Context, meter dlms.Config, result *Result) error {
	// A meter protects a response at least as its request was.
	meter.Model.Protection |= o.Activate.Requests | o.Activate.Responses
	meter.Model.SignedReplies = meter.Model.SignedReplies || o.Activate.Responses.Has(dlms.Signed)
	meter.Introduction = nil // The meter must hold the client's certificate itself.
	meter = o.Trust.withRecordedCertificate(ctx, meter)
	if err := o.checkSignatureKeys(meter); err != nil {
		return err
	}
	client, err := readPolicy(ctx, meter, result)
	if err != nil {
		return o.explainTrial(err)
	}
	wanted := result.Policy.union(o.Activate)
	if wanted == *result.Policy || o.DryRun {
		if wanted != *result.Policy {
			result.Planned = append(result.Planned, fmt.Sprintf("activate the policy (%v)", wanted))
		}
		_ = client.Close() // a failed release undoes nothing
		return nil
	}
	err = client.ActivatePolicy(ctx, wanted.Requests, wanted.Responses)
	_ = client.Close()
	if err != nil {
		return inStep(err, "activate the policy")
	}
	result.activated = true
	client, err = readPolicy(ctx, meter, result)
	if err != nil {
		return inStep(err, "check the new policy")
	}
	_ = client.Close()
	if result.Policy.union(wanted) != *result.Policy {
		return refuse("if the meter needs a restart to change its policy, restart it and read the policy again",
			"the meter acknowledged the new policy, but still has this one (%v)", result.Policy)
	}
	return nil
}

// explainTrial says that a failure may be due to the stricter protection.
func (o PolicyOptions) explainTrial(err error) error {
	if o.Activate == (Policy{}) {
		return err
	}
	if errors.Is(err, dlms.ErrRefused) && o.hasSignatures() {
		err = hint.Suggest(err, hint.PolicyImportClientCert)
	}
	return inStep(err, "check that this client can meet the new policy")
}

func (o PolicyOptions) hasSignatures() bool {
	return (o.Activate.Requests | o.Activate.Responses).Has(dlms.Signed)
}

// checkSignatureKeys refuses a policy with signatures unless the client can sign, and knows
// the meter's certificate. It could not fetch that certificate once the policy is active.
func (o PolicyOptions) checkSignatureKeys(meter dlms.Config) error {
	if !o.hasSignatures() {
		return nil
	}
	if _, err := signingCertificate(meter); err != nil {
		return inStep(err, "check that this client can meet the new policy")
	}
	isMeters := func(c *cert.Certificate) bool {
		title, _ := c.Title()
		return !c.IsCA() && title != meter.Title && dlms.KeyTypeOf(c) == dlms.SigningKey
	}
	if !slices.ContainsFunc(meter.Certificates, isMeters) {
		return refuse(hint.PolicyGiveMeterCert, "a policy with signatures needs the meter's signing certificate, to verify its responses")
	}
	return nil
}

// readPolicy associates, and reads the system title and the policy into result.
func readPolicy(ctx context.Context, meter dlms.Config, result *Result) (*dlms.Client, error) {
	client, err := dlms.Dial(ctx, meter)
	if err != nil {
		return nil, err
	}
	title, err := client.ReadTitle(ctx)
	if err != nil {
		_ = client.Close() // err is what matters
		return nil, inStep(err, "read the system title")
	}
	result.Title = &title
	var p Policy
	p.Requests, p.Responses, err = client.Policy(ctx)
	if err != nil {
		_ = client.Close()
		return nil, inStep(err, "read the security policy")
	}
	result.Policy = &p
	return client, nil
}
