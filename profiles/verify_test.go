package profiles_test

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

func TestVerifyLintsTheWholePath(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir := catest.Init(t, keys.P256)
	pki := catest.Open(t, dir, ca.Options{})
	meter := catest.Issue(t, pki, catest.Request(t, catest.Key(t, keys.P256), 1, "meter-datasign")).Certificate
	cas, err := pki.Chain(t.Context(), "")
	check(err)
	sub, root := cas[0], cas[1]

	// The same Sub-CA again, with a longer life and a fault that RFC 5280 forgives.
	rootKey, err := keys.DecodePrivateKey(testenv.ReadFile(t, filepath.Join(dir, "keys", "root.pem")), nil)
	check(err)
	draft := cert.Draft{
		Serial: cert.SerialFromBytes([]byte{7}), Algorithm: sub.Algorithm(), Issuer: sub.Issuer(), Subject: sub.Subject(),
		NotBefore: sub.NotBefore(), NotAfter: root.NotAfter(), PublicKey: sub.RawPublicKey(),
	}
	for _, e := range sub.Extensions() {
		e.Critical = false
		draft.Extensions = append(draft.Extensions, e)
	}
	tbs, err := draft.Marshal()
	check(err)
	signature, err := rootKey.Sign(tbs)
	check(err)
	sloppy, err := cert.Assemble(tbs, draft.Algorithm, signature)
	check(err)

	o := profiles.VerifyOptions{Chain: chain.Options{Anchors: []*cert.Certificate{root}, Intermediates: []*cert.Certificate{sloppy}}}
	verdict, err := profiles.Verify(meter, o)
	testenv.WantError(t, err, "(serial 07) breaks the sub-ca profile")
	if _, ok := errors.AsType[*profiles.LintError](err); !ok || verdict.Reason != profiles.BrokenRule || verdict.Path[0].AtFault || !verdict.Path[1].AtFault {
		t.Errorf("%+v, %v: want a lint error about the Sub-CA", verdict, err)
	}

	o.OnlyRFC5280 = true
	verdict, err = profiles.Verify(meter, o)
	check(err)
	if verdict.Path[1].Findings != nil || !verdict.Path[2].Anchor || verdict.RevocationChecked {
		t.Errorf("under RFC 5280 alone: %+v", verdict)
	}

	// A path that keeps the rules is found behind one that does not.
	o.OnlyRFC5280, o.Chain.Intermediates = false, []*cert.Certificate{sloppy, sub}
	verdict, err = profiles.Verify(meter, o)
	check(err)
	if verdict.Path[1].Certificate != sub || verdict.Path[0].Profile != profiles.DataSign {
		t.Errorf("with both Sub-CAs: %+v", verdict)
	}

	o.Chain.Intermediates = []*cert.Certificate{sub}
	o.Chain.Accept = func(*chain.Path) error { return errors.New("not on a Friday") }
	verdict, err = profiles.Verify(meter, o)
	testenv.WantError(t, err, "not on a Friday")
	if verdict.Reason != chain.Rejected {
		t.Errorf("with the caller's own check: %+v", verdict)
	}

	o.Profile = "meter"
	_, err = profiles.Verify(meter, o)
	testenv.WantError(t, err, `"meter" is not a profile`)
}
