package ocsp

import (
	"context"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/ca"
)

const (
	actor      = "dlmscad"
	checkEvery = time.Second
)

// Run renews the responder's certificates until the context ends. It also serves
// the CAs that a rollover adds.
func (h *Handler) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(checkEvery):
		}
		h.Renew(ctx)
	}
}

// Renew issues the certificates that are due, and logs each new one and each new fault.
func (h *Handler) Renew(ctx context.Context) {
	statuses, err := h.responder.Renew(ca.WithActor(ctx, actor))
	if err != nil || ctx.Err() != nil {
		return // The publisher logs that the store cannot be read.
	}
	logged := map[string]string{}
	for _, before := range h.Statuses() {
		logged[before.CA] = fmt.Sprint(before.Err)
	}
	h.statuses.Store(&statuses)
	for _, s := range statuses {
		if s.Renewed {
			h.log.Info("issued an OCSP responder's certificate", "ca", s.CA, "serial", s.Certificate.Serial().String(), "not_after", s.Certificate.NotAfter())
		}
		if s.Err != nil && logged[s.CA] != s.Err.Error() {
			h.log.Error("a CA could not certify its OCSP responder", "ca", s.CA, "error", s.Err)
		}
	}
}

// Statuses returns the result of the last renewal.
func (h *Handler) Statuses() []ca.ResponderStatus {
	if statuses := h.statuses.Load(); statuses != nil {
		return *statuses
	}
	return nil
}
