package ca_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/big"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

var (
	modelSeed  = flag.Uint64("model-seed", 1, "the first seed of the model test")
	modelRuns  = flag.Uint64("model-runs", 2, "the number of seeds that the model test tries on each store")
	modelSteps = flag.Int("model-steps", 120, "the number of steps in each run of the model test")
)

// TestModel drives random operations against a PKI, including those that turn
// its store or its clock back, and checks the engine's promises after each.
func TestModel(t *testing.T) {
	run := func(t *testing.T, newDir func(*testing.T) string) {
		for seed := *modelSeed; seed < *modelSeed+*modelRuns; seed++ {
			t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
				if seed%2 == 0 {
					ca.TreatEveryCRLAsLarge(t)
				}
				newModel(t, newDir(t), seed).run(*modelSteps)
			})
		}
	}
	t.Run("bbolt", func(t *testing.T) {
		run(t, func(t *testing.T) string { return catest.Init(t, keys.P256) })
	})
	t.Run("postgres", func(t *testing.T) {
		server := pgtest.Start(t)
		run(t, func(t *testing.T) string {
			dir := catest.Init(t, keys.P256)
			must(ca.Migrate(t.Context(), dir, server.NewURL(), ca.Options{}))
			return dir
		})
	})
}

// A modelCert is a certificate that the PKI has handed out.
type modelCert struct {
	*cert.Certificate
	request ca.Request
	key     keys.Fingerprint
}

// A history is what one place records: the store, a copy of it, or a CRL.
type history struct {
	revoked     map[cert.Serial]bool
	compromised map[cert.Serial]bool
	// issued are the certificates whose key the place knows. A CRL knows none.
	issued map[cert.Serial]bool
}

func newHistory() history {
	return history{map[cert.Serial]bool{}, map[cert.Serial]bool{}, map[cert.Serial]bool{}}
}

func union(all ...history) history {
	sum := newHistory()
	for _, h := range all {
		maps.Copy(sum.revoked, h.revoked)
		maps.Copy(sum.compromised, h.compromised)
		maps.Copy(sum.issued, h.issued)
	}
	return sum
}

// A snapshot is a backup or a plain copy of the store.
type snapshot struct {
	path string
	history
}

type model struct {
	*testing.T
	random   *rand.Rand
	dir      string
	location string
	pki      *ca.PKI
	now      time.Time
	skew     time.Duration

	certs     []modelCert
	stored    history // what the store must know
	published history // what crls/ shows
	atStart   history // what the store knew when the program started
	backups   []snapshot
	copies    []snapshot
	// statuses are those that the calls since the last rollback have reported.
	statuses map[cert.Serial]ca.Status

	lastSigned, lastServed *big.Int
	trail                  []string
}

func newModel(t *testing.T, dir string, seed uint64) *model {
	m := &model{
		T: t, random: rand.New(rand.NewPCG(seed, 0)), dir: dir, location: must(store.Locate(dir)), now: time.Now(),
		stored: newHistory(), published: newHistory(), statuses: map[cert.Serial]ca.Status{},
		lastSigned: new(big.Int), lastServed: new(big.Int),
	}
	m.open()
	return m
}

func (m *model) options() ca.Options {
	return ca.Options{Now: func() time.Time { return m.now.Add(m.skew) }}
}

func (m *model) open() {
	m.pki = catest.Open(m, m.dir, m.options())
	m.atStart = union(m.stored)
}

// revokedSinceStart returns what the running program itself has revoked.
func (m *model) revokedSinceStart() history {
	seen := union(m.stored)
	clear(seen.issued)
	maps.DeleteFunc(seen.revoked, func(serial cert.Serial, _ bool) bool { return m.atStart.revoked[serial] })
	maps.DeleteFunc(seen.compromised, func(serial cert.Serial, _ bool) bool { return m.atStart.compromised[serial] })
	return seen
}

func (m *model) note(format string, args ...any) {
	m.trail = append(m.trail, fmt.Sprintf(format, args...))
}

func (m *model) fail(format string, args ...any) {
	m.Helper()
	m.Fatalf("%s\nafter:\n%s", fmt.Sprintf(format, args...), strings.Join(m.trail, "\n"))
}

func (m *model) must(err error) {
	m.Helper()
	if err != nil {
		m.fail("%v", err)
	}
}

// accepted reports whether a call succeeded. A refusal is a valid answer to a
// random call, and any other error is not.
func (m *model) accepted(err error) bool {
	m.Helper()
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok {
		m.note("  refused: %s", refusal.Cause)
		return false
	}
	m.must(err)
	return true
}

func (m *model) run(steps int) {
	var choices []func()
	for _, c := range []struct {
		weight int
		step   func()
	}{
		{8, m.issue}, {4, m.retry}, {3, m.renew}, {3, m.confirm},
		{4, m.revoke}, {2, m.hold}, {2, m.release}, {4, m.signCRL},
		{1, m.backUp}, {1, m.restore}, {1, m.copyStore}, {1, m.copyBack}, {1, m.restart}, {2, m.jumpClock},
	} {
		for range c.weight {
			choices = append(choices, c.step)
		}
	}
	m.issueNew(m.newRequest())
	for range steps {
		m.now = m.now.Add(time.Duration(m.random.IntN(3)) * time.Second)
		pick(m, choices)()
		m.checkRecords()
		m.checkServedCRL()
	}
	m.signCRL()
}

func pick[T any](m *model, list []T) T { return list[m.random.IntN(len(list))] }

// pickCert prefers recent certificates, of which more are still valid.
func (m *model) pickCert() modelCert {
	if m.random.IntN(4) == 0 {
		return pick(m, m.certs)
	}
	return pick(m, m.certs[max(0, len(m.certs)-5):])
}

func (m *model) newRequest() ca.Request {
	template := pick(m, []string{"meter-datasign", "meter-keyagree"})
	return catest.Request(m, catest.Key(m, keys.P256), 1+m.random.IntN(3), template)
}

func (m *model) issue() { m.issueNew(m.newRequest()) }
func (m *model) retry() { m.issueNew(m.pickCert().request) }

func (m *model) issueNew(request ca.Request) {
	request.Replace = m.random.IntN(3) > 0
	request.Pending = m.random.IntN(3) == 0
	m.note("issue %v %s, replace %v, pending %v", request.CSR.Subject(), request.Template.Name(), request.Replace, request.Pending)
	issued, err := m.pki.Issue(m.Context(), request)
	if m.accepted(err) {
		m.issuedCertificates(issued, request)
	}
}

func (m *model) renew() {
	c := m.pickCert()
	m.note("renew %v", c.Serial())
	issued, err := m.pki.Renew(m.Context(), ca.Selector{Serial: c.Serial()}, ca.RenewOptions{})
	if m.accepted(err) {
		m.issuedCertificates(issued, c.request)
	}
}

func (m *model) confirm() {
	c := m.pickCert()
	m.note("confirm %v", c.Serial())
	issued, err := m.pki.Confirm(m.Context(), c.Certificate)
	if !m.accepted(err) {
		return
	}
	if m.stored.revoked[c.Serial()] {
		m.fail("the revoked certificate %v was confirmed", c.Serial())
	}
	m.acknowledged(issued)
}

// issuedCertificates checks a certificate from Issue or Renew, and takes note of it.
func (m *model) issuedCertificates(issued *ca.Issued, request ca.Request) {
	key := must(issued.Certificate.PublicKey()).Fingerprint()
	for _, c := range m.certs {
		if c.key == key && m.stored.compromised[c.Serial()] && m.stored.issued[c.Serial()] {
			m.fail("the compromised key of %v was certified again, as %v", c.Serial(), issued.Serial)
		}
	}
	if m.stored.revoked[issued.Serial] {
		m.fail("the revoked certificate %v was handed out", issued.Serial)
	}
	if !issued.Existing {
		m.certs = append(m.certs, modelCert{issued.Certificate, request, key})
	}
	m.stored.issued[issued.Serial] = true
	m.acknowledged(issued)
}

func (m *model) acknowledged(issued *ca.Issued) {
	m.note("  %v is %s, and replaced %v", issued.Serial, issued.Status, issued.Replaced)
	m.statuses[issued.Serial] = issued.Status
	for _, serial := range issued.Replaced {
		m.statuses[serial] = ca.Revoked
		m.stored.revoked[serial] = true
	}
}

func (m *model) hold()    { m.change(cert.CertificateHold) }
func (m *model) release() { m.change(cert.RemoveFromCRL) }
func (m *model) revoke() {
	m.change(pick(m, []cert.Reason{cert.KeyCompromise, cert.Superseded, cert.CessationOfOperation}))
}

func (m *model) change(reason cert.Reason) {
	serial := m.pickCert().Serial()
	m.note("%v %v", reason, serial)
	changes, err := m.pki.Revoke(m.Context(), []ca.Selector{{Serial: serial}}, ca.RevokeOptions{Reason: reason})
	if !m.accepted(err) {
		return
	}
	for _, change := range changes {
		m.statuses[change.Serial] = change.Status
	}
	if reason != cert.CertificateHold && reason != cert.RemoveFromCRL {
		m.stored.revoked[serial] = true
	}
	if reason == cert.KeyCompromise {
		m.stored.compromised[serial] = true
	}
}

func (m *model) signCRL() {
	m.note("sign a CRL")
	made, err := m.pki.SignCRL(m.Context(), ca.CRLOptions{DropExpired: true})
	m.must(err)
	number := must(made.List.Number())
	if number.Cmp(m.lastSigned) <= 0 {
		m.fail("CRL number %v was signed after %v", number, m.lastSigned)
	}
	m.lastSigned = number
	m.checkListed(made.List, m.stored)
	for serial, status := range m.statuses {
		_, listed := made.List.Find(serial)
		if listed != (status == ca.Revoked || status == ca.OnHold) {
			m.fail("%v is %s, but listed is %v", serial, status, listed)
		}
	}
	m.published = union(m.stored)
	clear(m.published.issued)
}

func (m *model) checkListed(list *crl.List, want history) {
	for serial := range want.revoked {
		entry, listed := list.Find(serial)
		if !listed || entry.Reason == cert.CertificateHold {
			m.fail("the CRL has lost the revocation of %v", serial)
		}
		if want.compromised[serial] && entry.Reason != cert.KeyCompromise {
			m.fail("the CRL gives the compromised %v the reason %v", serial, entry.Reason)
		}
	}
}

func (m *model) backUp() {
	m.note("back up as %d", len(m.backups))
	path := filepath.Join(m.TempDir(), "backup.zip")
	_, err := m.pki.Backup(m.Context(), path, ca.BackupOptions{})
	m.must(err)
	m.backups = append(m.backups, snapshot{path, union(m.stored)})
}

func (m *model) copyStore() {
	m.note("copy the store as %d", len(m.copies))
	path := filepath.Join(m.TempDir(), store.FileName)
	m.must(m.pki.Store().CopyTo(m.Context(), path))
	m.copies = append(m.copies, snapshot{path, union(m.stored)})
}

// loseStore takes the store out of its place, where nothing will look for it.
func (m *model) loseStore() {
	aside, err := store.SetAside(m.Context(), m.location, store.Options{})
	m.must(err)
	if !strings.Contains(aside, "://") {
		m.must(os.Remove(aside))
	}
}

func (m *model) restore() {
	if m.backups == nil {
		m.backUp()
		return
	}
	i := m.random.IntN(len(m.backups))
	lost := m.random.IntN(2) == 0
	salvage := m.random.IntN(2) == 0
	m.note("restore backup %d, old store lost %v, salvage %v", i, lost, salvage)
	m.must(m.pki.Close())
	old := m.stored
	if lost {
		m.loseStore()
		old = newHistory()
	}
	if !salvage {
		clear(old.issued)
	}
	restored, err := ca.Restore(m.Context(), m.dir, m.backups[i].path, ca.RestoreOptions{Options: m.options(), Salvage: salvage})
	m.must(err)
	m.stored = union(m.backups[i].history, old, m.published)
	clear(m.statuses)
	m.open()
	m.settleForks(strings.Join(restored.Warnings, "\n"))
}

// settleForks acts as the operator after a restore. Two branches of history may
// each have given a title a key, and only a person knows which the meter has.
// So the restore must name the conflict, and the operator revokes one side.
func (m *model) settleForks(warnings string) {
	for _, records := range m.validByHolder() {
		if distinctKeys(records) == 1 {
			continue
		}
		named := false
		for _, r := range records {
			named = named || strings.Contains(warnings, r.Serial.String())
		}
		if !named {
			m.fail("the restore left %v with two keys, and warned only of:\n%s", records[0].Title, warnings)
		}
		for _, r := range records[1:] {
			_, err := m.pki.Revoke(m.Context(), []ca.Selector{{Serial: r.Serial}}, ca.RevokeOptions{Reason: cert.Superseded})
			m.must(err)
			m.stored.revoked[r.Serial] = true
		}
	}
}

// copyBack puts an old copy in the store's place, as a snapshot of a virtual
// machine or a failover would. The program either runs on or starts again.
func (m *model) copyBack() {
	if m.copies == nil {
		m.copyStore()
		return
	}
	i := m.random.IntN(len(m.copies))
	running := m.random.IntN(2) == 0
	m.note("put copy %d back, while running %v", i, running)
	if !running {
		m.must(m.pki.Close())
	}
	m.loseStore()
	old, err := store.Open(m.Context(), m.copies[i].path, store.Options{})
	m.must(err)
	m.must(old.CopyTo(m.Context(), m.location))
	m.must(old.Close())
	clear(m.statuses)
	if running {
		m.stored = union(m.copies[i].history, m.published, m.revokedSinceStart())
		m.atStart = union(m.atStart, m.copies[i].history)
		return
	}
	m.stored = union(m.copies[i].history, m.published)
	m.open()
}

func (m *model) restart() {
	m.note("restart")
	m.must(m.pki.Close())
	m.open()
}

func (m *model) jumpClock() {
	m.skew = pick(m, []time.Duration{0, 0, 0, 2 * time.Minute, 3 * time.Hour, 400 * 24 * time.Hour})
	m.note("the clock is %v ahead", m.skew)
}

func (m *model) records() map[cert.Serial]ca.Record {
	records := map[cert.Serial]ca.Record{}
	for r, err := range m.pki.List(m.Context(), ca.Query{CA: "sub"}) {
		m.must(err)
		records[r.Serial] = r
	}
	return records
}

// validByHolder returns the valid certificates of each title and profile.
func (m *model) validByHolder() map[string][]ca.Record {
	valid := map[string][]ca.Record{}
	for r, err := range m.pki.List(m.Context(), ca.Query{CA: "sub", Status: ca.Valid}) {
		m.must(err)
		holder := fmt.Sprint(r.Title, r.Profile)
		valid[holder] = append(valid[holder], r)
	}
	return valid
}

func distinctKeys(records []ca.Record) int {
	seen := map[keys.Fingerprint]bool{}
	for _, r := range records {
		seen[must(r.Certificate.PublicKey()).Fingerprint()] = true
	}
	return len(seen)
}

func (m *model) checkRecords() {
	records := m.records()
	for serial := range m.stored.revoked {
		if status := records[serial].Status; status != ca.Revoked {
			m.fail("the revocation of %v was undone: its status is %q", serial, status)
		}
	}
	for serial, want := range m.statuses {
		if status := records[serial].Status; status != want {
			m.fail("%v was reported as %s, and is %q", serial, want, status)
		}
	}
	for holder, valid := range m.validByHolder() {
		if n := distinctKeys(valid); n > 1 {
			m.fail("%s has %d valid keys", holder, n)
		}
	}
}

// checkServedCRL checks both ways in which relying parties get the CRL.
func (m *model) checkServedCRL() {
	if m.lastSigned.Sign() == 0 {
		return
	}
	newest, err := m.pki.NewestCRL(m.Context(), "sub")
	m.must(err)
	data, err := os.ReadFile(filepath.Join(m.dir, "crls", "sub.crl"))
	m.must(err)
	for _, list := range []*crl.List{newest.List, must(crl.Parse(data))} {
		number := must(list.Number())
		if number.Cmp(m.lastSigned) < 0 || number.Cmp(m.lastServed) < 0 {
			m.fail("CRL number %v is served after %v", number, m.lastSigned)
		}
		m.lastServed = number
		m.checkListed(list, m.published)
	}
}
