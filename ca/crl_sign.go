package ca

import (
	"context"
	"errors"
	"fmt"
	"math/big"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// minLargeCRL is the number of entries from which a CRL is signed without the store's
// lock. A smaller one takes milliseconds. Tests lower it.
var minLargeCRL = store.MaxPage

// maxUnlockedAttempts limits how often other signers can overtake a large CRL.
const maxUnlockedAttempts = 3

// A crlJob signs one CRL in three steps. Reserve fixes its entries, time and number
// in one transaction. Sign needs no store. Record makes it the CA's newest CRL.
//
// So a higher number always shows a later state, and no number is signed twice.
type crlJob struct {
	pki      *PKI
	issuer   *hierarchy.Authority
	signer   signing.Signer
	validity time.Duration

	cutoff  time.Time // It is zero unless expired certificates are dropped.
	expired map[cert.Serial]bool

	revocations *store.RevocationSet
	number      *big.Int
	mark        records.CRLMark
	list        *crl.List
}

// run signs and records the CRL.
func (j *crlJob) run(ctx context.Context) error {
	if j.issuer.Listed >= minLargeCRL {
		for range maxUnlockedAttempts {
			err := j.runUnlocked(ctx)
			if !errors.Is(err, store.ErrConflict) {
				return err
			}
		}
	}
	return j.runLocked(ctx)
}

func (j *crlJob) runLocked(ctx context.Context) error {
	j.revocations = store.NewRevocationSet(j.issuer.Name)
	return j.pki.store.Update(ctx, func(tx *store.Tx) error {
		if err := j.reserve(tx); err != nil {
			return err
		}
		if err := j.sign(); err != nil {
			return err
		}
		return j.record(tx, actorOf(ctx))
	})
}

// runUnlocked fails with [store.ErrConflict] if a CRL with a higher number was
// recorded first, or if the store went back in time.
func (j *crlJob) runUnlocked(ctx context.Context) error {
	j.revocations = store.NewRevocationSet(j.issuer.Name)
	for complete := false; !complete; {
		err := j.pki.store.View(ctx, func(tx *store.Tx) (err error) {
			complete, err = tx.ReadRevocations(j.revocations)
			return err
		})
		if err != nil {
			return err
		}
	}
	if err := j.pki.store.Update(ctx, j.reserve); err != nil {
		return err
	}
	if err := j.sign(); err != nil {
		return err
	}
	j.pki.store.NoteSignedCRL(j.issuer.Name, j.list)
	return j.pki.store.Update(ctx, func(tx *store.Tx) error { return j.record(tx, actorOf(ctx)) })
}

// findExpired selects the entries to drop. RFC 5280 3.3 keeps an entry until it has
// been on a regularly scheduled CRL that was issued after the certificate expired.
func (j *crlJob) findExpired(ctx context.Context) error {
	var progress records.CRLProgress
	err := j.pki.store.View(ctx, func(tx *store.Tx) (err error) {
		progress, err = records.ReadCRLProgress(tx, j.issuer.Name, j.pki.now())
		return err
	})
	completed := progress.Completed
	if err != nil || completed.ThisUpdate.IsZero() {
		return err
	}
	j.cutoff = completed.ThisUpdate
	j.expired = map[cert.Serial]bool{}
	query := store.Query{CA: j.issuer.Name, State: store.Revoked, ExpiresBefore: j.cutoff}
	return j.pki.store.EachCertificate(ctx, query, func(r *store.Certificate) error {
		if records.MayLeaveCRL(r, j.cutoff) && r.LastChange() <= completed.LogSeq {
			j.expired[r.Serial] = true
		}
		return nil
	})
}

func (j *crlJob) reserve(tx *store.Tx) (err error) {
	a := j.issuer
	a.CA, err = tx.CA(a.Name)
	if err != nil {
		return err
	}
	for complete := false; !complete; {
		complete, err = tx.ReadRevocations(j.revocations)
		if err != nil {
			return err
		}
	}
	now := j.pki.now()
	// If the previous CRL is dated in the future, either its clock or this one is
	// wrong. It is this one if the new CRL would expire before the CA became valid.
	// Such a CRL is useless, and must not replace a good one.
	if isFuture(a.CRL.ThisUpdate, now) && now.Add(j.validity).Before(a.Cert.NotBefore()) {
		return hint.With(fmt.Errorf("the clock says %s, but CA %q is valid only from %s",
			now.Format(time.RFC3339), a.Name, a.Cert.NotBefore().Format(time.RFC3339)), "set this machine's clock")
	}
	progress, err := records.ReadCRLProgress(tx, a.Name, now)
	if err != nil {
		return err
	}
	j.number = new(big.Int).Add(records.HighestNumber(a.CRL.Number, progress.Reserved), big.NewInt(1))
	j.mark = records.CRLMark{ThisUpdate: now, NextUpdate: now.Add(j.validity), LogSeq: tx.Head().LogLength}
	progress.Reserved = j.number
	return progress.Save(tx, a.Name)
}

// sign builds, lints and signs the CRL.
func (j *crlJob) sign() error {
	a := j.issuer
	dropped := 0
	draft := crl.Draft{
		Algorithm: a.Key.Suite().Algorithm(), Issuer: a.Cert.Subject(), AuthorityKeyID: a.KeyID(),
		Number: j.number, ThisUpdate: j.mark.ThisUpdate, NextUpdate: j.mark.NextUpdate,
		Entries: func(yield func(crl.Entry, error) bool) {
			for serial, r := range j.revocations.All() {
				// A compromise may have been reported since findExpired.
				if j.expired[serial] && !records.IsCompromise(r.Reason) {
					dropped++
				} else if !yield(crlEntry(serial, r, j.mark.ThisUpdate), nil) {
					return
				}
			}
		},
	}
	if len(j.expired) > 0 {
		draft.Extensions = cert.Extensions{records.CutoffExtension(j.cutoff)}
	}
	tbs, err := draft.Marshal()
	if err != nil {
		return err
	}
	approved, err := profiles.ApproveCRL(tbs, a.Cert)
	if err != nil {
		return refusal.Wrap(BreaksProfile, err)
	}
	j.list, err = j.signer.SignCRL(approved)
	if err == nil && j.list.Len()+dropped != a.Listed {
		return fmt.Errorf("the CRL has %d entries where the store counts %d, and was discarded", j.list.Len(), a.Listed-dropped)
	}
	return err
}

// crlEntry returns what is published of a revocation. A date in the future came
// from a wrong clock, and a validator might ignore the revocation until then.
func crlEntry(serial cert.Serial, r store.Revocation, now time.Time) crl.Entry {
	return crl.Entry{Serial: serial, Time: earlierOf(r.Time, now), Reason: r.Reason, InvalidSince: earlierOf(r.InvalidSince, now)}
}

// record stores the CRL. If revocations have changed since reserve, the CA's CRL
// stays outdated.
func (j *crlJob) record(tx *store.Tx, actor string) error {
	name := j.issuer.Name
	progress, err := records.ReadCRLProgress(tx, name, j.pki.now())
	if err != nil {
		return err
	}
	if records.HighestNumber(progress.Reserved).Cmp(j.number) < 0 {
		return fmt.Errorf("%w: it has lost the reservation of CRL number %v", store.ErrConflict, j.number)
	}
	err = tx.RecordCRLOf(actor, j.revocations, store.CRL{Number: j.number, ThisUpdate: j.mark.ThisUpdate, NextUpdate: j.mark.NextUpdate})
	if err != nil {
		return err
	}
	progress.Add(j.mark)
	if err := progress.Save(tx, name); err != nil {
		return err
	}
	return tx.PutValue(store.Unlogged, records.CRLSpace, name, j.list.Raw())
}
