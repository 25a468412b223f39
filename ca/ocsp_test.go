package ca_test

import (
	"crypto"
	"errors"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// An ocspFixture asks a responder with the Go project's client, which verifies the answers.
type ocspFixture struct {
	*backedUp
	responder *ca.Responder
}

func newOCSPFixture(b *backedUp) *ocspFixture { return &ocspFixture{b, b.pki.NewResponder()} }

// renew returns the certificates that were issued.
func (f *ocspFixture) renew(wantCAs ...string) (issued []*cert.Certificate) {
	f.Helper()
	var cas []string
	for _, status := range must(f.responder.Renew(f.Context())) {
		storetest.Must(f, status.Err)
		if status.Renewed {
			cas = append(cas, status.CA)
			issued = append(issued, status.Certificate)
		}
	}
	if !slices.Equal(cas, wantCAs) {
		f.Fatalf("certificates were issued by %q, want %q", cas, wantCAs)
	}
	return issued
}

func (f *ocspFixture) want(issuerName string, c *cert.Certificate, want ca.OCSPResult) *ocsp.Response {
	f.Helper()
	return f.wantOfSerial(issuerName, c.Serial(), want)
}

func (f *ocspFixture) wantOfSerial(issuerName string, serial cert.Serial, want ca.OCSPResult) *ocsp.Response {
	f.Helper()
	issuer := must(certificateIn(f.T, f.dir, issuerName).X509())
	subject := *issuer
	subject.SerialNumber = new(big.Int).SetBytes(serial.Bytes())
	answer := f.responder.Respond(f.Context(), must(ocsp.CreateRequest(&subject, issuer, &ocsp.RequestOptions{Hash: crypto.SHA384})))
	response, err := ocsp.ParseResponseForCert(answer.DER, &subject, issuer)
	var got ca.OCSPResult
	if failure, ok := errors.AsType[ocsp.ResponseError](err); ok {
		got = map[ocsp.ResponseStatus]ca.OCSPResult{ocsp.TryLater: ca.OCSPTryLater, ocsp.Unauthorized: ca.OCSPUnauthorized}[failure.Status]
	} else {
		storetest.Must(f, err)
		got = map[int]ca.OCSPResult{ocsp.Good: ca.OCSPGood, ocsp.Revoked: ca.OCSPRevoked, ocsp.Unknown: ca.OCSPUnknown}[response.Status]
	}
	if got != want || !slices.Equal(answer.Results, []ca.OCSPResult{want}) {
		f.Errorf("serial %v is %q, reported as %q (%v), want %q", serial, got, answer.Results, answer.Err, want)
	}
	return response
}

func (b *backedUp) logLength() (n uint64) {
	storetest.Must(b, b.pki.Store().View(b.Context(), func(tx *store.Tx) error {
		n = tx.Head().LogLength
		return nil
	}))
	return n
}

func TestOCSPStatuses(t *testing.T) {
	onBothStores(t, func(b *backedUp) {
		f := newOCSPFixture(b)
		meter := f.meters[0]
		f.renew("sub")
		response := f.want("sub", meter, ca.OCSPGood)
		if response.NextUpdate.Sub(response.ThisUpdate) != 10*time.Minute {
			f.Errorf("the response is valid from %v to %v", response.ThisUpdate, response.NextUpdate)
		}
		f.wantOfSerial("sub", cert.SerialFromBytes([]byte{7}), ca.OCSPUnknown)
		f.want("sub", certificateIn(f.T, f.dir, "sub"), ca.OCSPUnknown) // The root issued that serial.
		f.want("root", certificateIn(f.T, f.dir, "sub"), ca.OCSPUnauthorized)
		f.want("sub", f.issue(func(r *ca.Request) { r.Pending = true }), ca.OCSPGood)

		f.revoke(meter, cert.CertificateHold)
		if reason := f.want("sub", meter, ca.OCSPRevoked).RevocationReason; reason != ocsp.CertificateHold {
			f.Errorf("a hold has the reason %d", reason)
		}
		f.revoke(meter, cert.RemoveFromCRL)
		f.want("sub", meter, ca.OCSPGood)

		client := func(r *ca.Request) { r.Template = catest.Template(f, "client-datasign") }
		expired := f.issue(client)
		revoked := f.issue(client)
		f.revoke(revoked, cert.Superseded)
		revokedAt := f.now.Truncate(time.Second)
		f.now = f.now.Add(4 * year)
		f.renew("sub")
		f.want("sub", expired, ca.OCSPUnknown)
		if response := f.want("sub", revoked, ca.OCSPRevoked); !response.RevokedAt.Equal(revokedAt) {
			f.Errorf("revoked at %v, want %v", response.RevokedAt, revokedAt)
		}
	})
}

func TestTheResponderRenewsItsCertificate(t *testing.T) {
	f := newOCSPFixture(newBackedUp(t, catest.Init(t, keys.P256)))
	meter := f.meters[0]
	before := f.logLength()
	f.want("sub", meter, ca.OCSPTryLater)
	if f.logLength() != before {
		t.Error("a request has changed the store")
	}

	first := f.renew("sub")[0]
	sub := certificateIn(t, f.dir, "sub")
	if findings := profiles.Lint(first, profiles.LintOptions{Issuer: sub}); findings != nil || profiles.Detect(first) != profiles.OCSPResponder {
		t.Errorf("a certificate of the profile %v: %v", profiles.Detect(first), findings)
	}
	_, err := chain.Verify(first, chain.Options{Anchors: []*cert.Certificate{certificateIn(t, f.dir, "root")}, Intermediates: []*cert.Certificate{sub}})
	storetest.Must(t, err)
	_, err = f.pki.Renew(t.Context(), ca.Selector{Certificate: first}, ca.RenewOptions{})
	wantRefusal(t, err, ca.BadRequest, "renews it by itself")

	f.now = f.now.Add(23 * time.Hour)
	f.renew()
	f.now = f.now.Add(time.Hour)
	second := f.renew("sub")[0]
	if must(second.PublicKey()).Equal(must(first.PublicKey())) {
		t.Error("the key was kept")
	}

	f.revoke(second, cert.KeyCompromise)
	f.want("sub", meter, ca.OCSPTryLater)
	f.renew("sub")
	f.want("sub", meter, ca.OCSPGood)

	f.signCRL()
	f.now = f.now.Add(70 * time.Hour)
	wantProblems(t, f.pki, "")
	f.now = f.now.Add(3 * time.Hour)
	f.want("sub", meter, ca.OCSPTryLater)
	storetest.Must(t, errors.Join(must(f.pki.Check(t.Context(), ca.CheckOptions{})).Problems...))
}

func TestOCSPFollowsTheCAs(t *testing.T) {
	f := newOCSPFixture(newBackedUp(t, catest.Init(t, keys.P256)))
	_, err := f.pki.Rollover(t.Context(), "sub", ca.RolloverOptions{Successor: ca.NewCA{Key: bareKey}})
	storetest.Must(t, err)
	newer := f.issue()
	f.renew("sub", "sub-2")
	f.want("sub", f.meters[0], ca.OCSPGood)
	f.want("sub-2", newer, ca.OCSPGood)
	f.want("sub-2", f.meters[0], ca.OCSPUnknown)

	f.revoke(certificateIn(t, f.dir, "sub"), cert.CACompromise)
	f.want("sub", f.meters[0], ca.OCSPUnauthorized)

	// The last certificate expires with its CA, and is not issued again and again.
	expiry := certificateIn(t, f.dir, "sub-2").NotAfter()
	f.now = expiry.Add(-time.Hour)
	if last := f.renew("sub-2")[0]; !last.NotAfter().Equal(expiry) {
		t.Errorf("it expires on %v, and its CA on %v", last.NotAfter(), expiry)
	}
	f.renew()
	f.now = expiry.Add(time.Second)
	f.renew()
	f.want("sub-2", newer, ca.OCSPUnauthorized)
}

func TestOCSPWithoutTheCAsKey(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	storetest.Must(t, os.RemoveAll(filepath.Join(b.dir, "keys")))
	b.restart()
	f := newOCSPFixture(b)
	statuses := must(f.responder.Renew(t.Context()))
	if len(statuses) != 1 || !errors.Is(statuses[0].Err, os.ErrNotExist) || statuses[0].Certificate != nil {
		t.Errorf("got %+v", statuses)
	}
	f.want("sub", f.meters[0], ca.OCSPTryLater)
}

func TestAFailedCommitIssuesNoFurtherResponderCertificate(t *testing.T) {
	server := pgtest.Start(t)
	dir := catest.Init(t, keys.P256)
	must(ca.Migrate(t.Context(), dir, server.NewURL(), ca.Options{}))
	f := newOCSPFixture(newBackedUp(t, dir))
	before := f.logLength()
	restore := server.LoseStandby()
	err := server.CancelStandbyWaits(func() error { return must(f.responder.Renew(t.Context()))[0].Err })
	if !errors.Is(err, store.ErrUnavailable) {
		t.Fatalf("without the standby: %v", err)
	}
	f.want("sub", f.meters[0], ca.OCSPTryLater)
	restore()
	f.renew("sub")
	f.want("sub", f.meters[0], ca.OCSPGood)
	if added := f.logLength() - before; added != 1 {
		t.Errorf("%d certificates were recorded", added)
	}
}

func TestOCSPWithAStoreThatFails(t *testing.T) {
	onBothStores(t, func(b *backedUp) {
		f := newOCSPFixture(b)
		rollBack := f.snapshot()
		f.renew("sub")
		lost := f.issue()

		// A replica has its own certificate, and sees the other's revocation at once.
		other := *b
		other.open()
		replica := newOCSPFixture(&other)
		replica.renew("sub")
		replica.revoke(f.meters[0], cert.KeyCompromise)
		f.want("sub", f.meters[0], ca.OCSPRevoked)
		other.lose()
		replica.want("sub", f.meters[1], ca.OCSPTryLater)

		rollBack()
		storetest.Eventually(f, func() error {
			_, err := f.pki.CAs(f.Context())
			return err
		})
		f.want("sub", f.meters[0], ca.OCSPTryLater) // Its own certificate is no longer on record.
		f.renew("sub")
		f.want("sub", f.meters[0], ca.OCSPRevoked)
		f.want("sub", lost, ca.OCSPUnknown)
	})
}
