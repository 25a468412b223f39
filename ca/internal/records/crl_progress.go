package records

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"time"

	"github.com/dlmsca/dlmsca/store"
)

// progressSpace holds each CA's CRLProgress. It is not logged, since the log has the CRLs.
const progressSpace = "crl-progress"

// CRLProgress is what the signer of a CA's next CRL needs to know of earlier ones.
type CRLProgress struct {
	// Reserved is the highest number that a signer has taken. It may be above the
	// number of the newest CRL. It is nil before the first.
	Reserved *big.Int `json:"reserved"`

	// Completed is a CRL whose nextUpdate has passed, so every relying party that
	// follows the schedule has fetched it or a later one. Running is the CRL that
	// will take its place. Either may be zero.
	Completed CRLMark `json:"completed,omitzero"`
	Running   CRLMark `json:"running,omitzero"`
}

// A CRLMark describes a CRL that was signed here.
type CRLMark struct {
	ThisUpdate time.Time `json:"this_update"`
	NextUpdate time.Time `json:"next_update"`
	// LogSeq is the last log entry whose change the CRL shows.
	LogSeq uint64 `json:"log_seq"`
}

// ReadCRLProgress returns a CA's progress as of now.
func ReadCRLProgress(tx *store.Tx, name string, now time.Time) (p CRLProgress, err error) {
	value, err := tx.Value(progressSpace, name)
	if errors.Is(err, store.ErrNotFound) {
		return p, nil
	}
	if err != nil {
		return p, err
	}
	if err := json.Unmarshal(value, &p); err != nil {
		return p, fmt.Errorf("%w: the CRL progress of CA %q: %w", store.ErrDamaged, name, err)
	}
	// A date in the future came from a wrong clock, and proves nothing.
	if p.Running.ThisUpdate.After(now) {
		p.Running = CRLMark{}
	}
	if p.Completed.NextUpdate.After(now) {
		p.Completed = CRLMark{}
	}
	if !p.Running.ThisUpdate.IsZero() && now.After(p.Running.NextUpdate) {
		p.Completed = p.Running
		p.Running = CRLMark{}
	}
	return p, nil
}

// Add notes a new CRL.
func (p *CRLProgress) Add(mark CRLMark) {
	if p.Running.ThisUpdate.IsZero() {
		p.Running = mark
	}
}

// Save stores a CA's progress.
func (p *CRLProgress) Save(tx *store.Tx, name string) error {
	value, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return tx.PutValue(store.Unlogged, progressSpace, name, value)
}
