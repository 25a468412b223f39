package ca_test

import (
	"bytes"
	"math/big"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
)

const day = 24 * time.Hour

func TestLargeCRLsBesideRevocations(t *testing.T) {
	ca.TreatEveryCRLAsLarge(t)
	onBothStores(t, func(b *backedUp) {
		for range 14 {
			b.issue()
		}
		var mu sync.Mutex
		var lists []*crl.List
		var all sync.WaitGroup
		for meters := range slices.Chunk(b.meters, 4) {
			all.Go(func() {
				for _, c := range meters {
					_, errRevoke := b.pki.Revoke(b.Context(), []ca.Selector{{Certificate: c}}, ca.RevokeOptions{})
					made, err := b.pki.SignCRL(b.Context(), ca.CRLOptions{})
					if errRevoke != nil || err != nil {
						b.Error(errRevoke, err)
						return
					}
					if _, listed := made.List.Find(c.Serial()); !listed {
						b.Errorf("a CRL lacks %v, which was revoked before", c.Serial())
					}
					mu.Lock()
					lists = append(lists, made.List)
					mu.Unlock()
				}
			})
		}
		all.Wait()
		number := func(l *crl.List) *big.Int { return must(l.Number()) }
		slices.SortFunc(lists, func(x, y *crl.List) int { return number(x).Cmp(number(y)) })
		for i, l := range lists[1:] {
			if before := lists[i]; number(l).Cmp(number(before)) == 0 || l.Len() < before.Len() {
				b.Errorf("CRL %v has %d entries, and CRL %v has %d", number(before), before.Len(), number(l), l.Len())
			}
		}
		b.wantNewest(lists[len(lists)-1])
		wantProblems(b.T, b.pki, "")
	})
}

// signDropping signs a CRL some days later, which must list exactly these certificates.
func (b *backedUp) signDropping(days int, want ...*cert.Certificate) *crl.List {
	b.Helper()
	b.now = b.now.AddDate(0, 0, days)
	list := must(b.pki.SignCRL(b.Context(), ca.CRLOptions{DropExpired: true})).List
	isMissing := func(c *cert.Certificate) bool {
		_, listed := list.Find(c.Serial())
		return !listed
	}
	if list.Len() != len(want) || slices.ContainsFunc(want, isMissing) {
		b.Fatalf("the CRL has %d entries, or the wrong ones; want %d", list.Len(), len(want))
	}
	return list
}

func (b *backedUp) revokedFor(validity string, reason cert.Reason) *cert.Certificate {
	c := b.issueFor(validity)
	b.revoke(c, reason)
	return c
}

func (b *backedUp) issueFor(validity string) *cert.Certificate {
	return b.issue(func(r *ca.Request) { r.Template = customTemplate(b.T, "extends: client-datasign\nvalidity: "+validity) })
}

func TestDropExpired(t *testing.T) {
	onBothStores(t, func(b *backedUp) {
		expired := b.revokedFor("5d", cert.Superseded)
		current := b.revokedFor("3y", cert.Superseded)
		stolen := b.revokedFor("5d", cert.KeyCompromise)
		held := b.revokedFor("5d", cert.CertificateHold)
		late := b.issueFor("5d")
		b.signDropping(0, expired, current, stolen, held)
		b.signDropping(31, expired, current, stolen, held) // the first CRL after the expiry
		b.revoke(late, cert.Superseded)
		b.signDropping(29, expired, current, stolen, held, late)
		list := b.signDropping(2, current, stolen, held, late)
		if _, marked := list.Extensions().Find(must(cert.ParseOID("2.5.29.60"))); !marked {
			b.Error("the CRL has no expiredCertsOnCRL")
		}
		b.signDropping(31, current, stolen, held)
		wantProblems(b.T, b.pki, "")

		// The store still knows them.
		b.restart()
		f := newOCSPFixture(b)
		f.renew("sub")
		f.want("sub", expired, ca.OCSPRevoked)
		b.revoke(late, cert.KeyCompromise)
		b.signDropping(1, current, stolen, held, late)
		if made := b.signCRL(); made.List.Len() != 5 || made.Warnings != nil {
			b.Errorf("without the option: %d entries, warnings %q", made.List.Len(), made.Warnings)
		}
	})
}

func TestAFastClockDropsNothingForGood(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	c := b.revokedFor("1y", cert.Superseded)
	b.signDropping(400, c)
	b.signDropping(31)
	b.signDropping(-431, c)
	b.signDropping(500, c)
}

func TestRecoveryFromACRLWithoutExpiredEntries(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	expired := b.issueFor("5d")
	stolen := b.issueFor("5d")
	expiredLater := b.issueFor("20d")
	rollBack := b.snapshot()
	b.revoke(expired, cert.Superseded)
	b.revoke(stolen, cert.KeyCompromise)
	b.signDropping(10, expired, stolen)
	b.signDropping(31, stolen)
	b.lose()
	rollBack()
	b.open()

	wantWarnings(t, b.signCRL().Warnings, "revocations recovered: 1", "leaves out certificates that expired before")
	f := newOCSPFixture(b)
	f.renew("sub")
	f.want("sub", stolen, ca.OCSPRevoked)
	f.want("sub", expired, ca.OCSPUnknown)

	b.restart()
	b.wantNoRenewal(expired)
	must(b.pki.Renew(t.Context(), ca.Selector{Certificate: expiredLater}, ca.RenewOptions{}))
}

func (b *backedUp) wantNoRenewal(c *cert.Certificate) {
	b.Helper()
	_, err := b.pki.Renew(b.Context(), ca.Selector{Certificate: c}, ca.RenewOptions{})
	if err == nil || !strings.Contains(err.Error(), "may have been revoked") {
		b.Errorf("the renewal gave %v, want a refusal for a lost revocation", err)
	}
}

func TestAnImportedCRLShowsLostRevocations(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	expired := b.issueFor("5d")
	rollBack := b.snapshot()
	b.revoke(expired, cert.Superseded)
	b.signDropping(10, expired)
	list := b.signDropping(31)
	b.lose("crls")
	rollBack()
	b.open()
	must(b.pki.Import(t.Context(), "sub", ca.ImportOptions{CRLs: []*crl.List{list}}))
	b.wantNoRenewal(expired)
}

func TestAShortRollbackLosesNoDroppedRevocation(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	revoked := b.revokedFor("5d", cert.Superseded)
	expired := b.issueFor("5d")
	b.signDropping(10, revoked)
	rollBack := b.snapshot()
	b.signDropping(31)
	b.lose()
	rollBack()
	b.open()
	must(b.pki.Renew(t.Context(), ca.Selector{Certificate: expired}, ca.RenewOptions{}))
}

func TestImportingACRLWithoutExpiredEntries(t *testing.T) {
	b := newBackedUp(t, catest.Init(t, keys.P256))
	expired := b.revokedFor("5d", cert.Superseded)
	b.signDropping(10, expired)
	rollBack := b.snapshot()
	list := b.signDropping(31)
	b.lose("crls")
	rollBack()
	b.open()
	result, err := b.pki.Import(t.Context(), "sub", ca.ImportOptions{CRLs: []*crl.List{list}})
	storetest.Must(t, err)
	if result.Warnings != nil {
		t.Errorf("warnings %q", result.Warnings)
	}
}

func TestALargeCRLIsRecoveredFromMemory(t *testing.T) {
	ca.TreatEveryCRLAsLarge(t)
	b := newBackedUp(t, catest.Init(t, keys.P256))
	c := b.issue()
	b.signCRL()
	rollBack := b.snapshot()
	b.revoke(c, cert.Superseded)
	list := b.signCRL().List
	storetest.Must(t, os.Remove(b.crlPath()))
	rollBack()
	if newest := must(b.pki.NewestCRL(t.Context(), "sub")); !bytes.Equal(newest.List.Raw(), list.Raw()) {
		t.Errorf("the newest CRL has %d entries, and is not the one that was lost", newest.List.Len())
	}
}
