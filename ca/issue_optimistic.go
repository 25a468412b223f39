package ca

import (
	"sync"

	"github.com/dlmsca/dlmsca/ca/internal/bulk"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
)

// typicalGroup is about how many calls share a commit on a busy server.
const typicalGroup = 8

// signWithoutReading does the work of prepare without a read of the store, and reports
// whether it could. It assumes that the CAs are unchanged and that the key and the system
// title are new. The commit discards the signature if that was wrong.
//
// It uses only a key that is open, so nobody is prompted for a request that is refused.
func (p *PKI) signWithoutReading(j *job) bool {
	last := p.lastLoad.Load()
	if last == nil {
		return false
	}
	state := rules.NewState(nil)
	state.Now = p.now()
	state.CAs = last.cas
	d, err := state.Decide(&j.Request)
	if err != nil || !p.credit.spend() {
		return false
	}
	// The signatures of a group are verified together, before its commit.
	j.verifyLater = bulk.PaysForOneKey(typicalGroup) && !j.Profile().IsCA()
	err = p.sign(j, d.Issuer, last.cas, p.keyring.OpenedSigner)
	j.verifyLater = false
	if j.signedBy == nil { // The key is not open, or these CAs refuse the request.
		return false
	}
	j.signErr = err
	return true
}

// maxCredit is the most signatures that can be discarded in a row.
const maxCredit = 256

// A signingCredit limits the signatures that signWithoutReading can waste, so that
// retries and refused requests cannot keep an HSM busy. Each such signature costs one,
// and each new certificate earns two. So at most two are wasted for each certificate.
type signingCredit struct {
	mu      sync.Mutex
	balance int
}

func (c *signingCredit) spend() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.balance == 0 {
		return false
	}
	c.balance--
	return true
}

func (c *signingCredit) earn() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.balance = min(c.balance+2, maxCredit)
}
