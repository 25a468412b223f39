package remote

import (
	"context"
	"fmt"
	"iter"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

// IssueEach is [ca.PKI.IssueEach], in calls of up to a thousand requests. It too
// never replaces a certificate that the same stream has returned. For that, it
// keeps about 100 bytes of memory per certificate.
func (c *Client) IssueEach(ctx context.Context, requests iter.Seq[ca.Request], opts ca.StreamOptions) iter.Seq2[ca.Outcome, error] {
	return func(yield func(ca.Outcome, error) bool) {
		s := &stream{client: c, dry: opts.DryRun, keyOf: map[slot]keys.Fingerprint{}, slotOf: map[keys.Fingerprint]slot{}}
		flush := func() bool {
			if err := s.send(ctx); err != nil {
				yield(ca.Outcome{}, err)
				return false
			}
			for _, item := range s.items {
				if !yield(item.outcome, nil) {
					return false
				}
			}
			s.items = s.items[:0]
			s.size = 0
			return true
		}
		for request := range requests {
			s.add(request)
			full := len(s.items) == wire.MaxBatch || s.size > wire.MaxBatchBody/2
			if !full && ctx.Err() == nil {
				continue
			}
			if !flush() {
				return
			}
		}
		flush()
	}
}

// A stream is a batch that is split into several calls. The server detects duplicate
// keys and system titles only within one call, so the stream detects them between calls.
type stream struct {
	client *Client
	dry    bool

	items []item // of the next call
	size  int

	// The certificates of earlier calls. slotOf is needed only in a dry run, because
	// otherwise the server finds a duplicate key in its store.
	keyOf  map[slot]keys.Fingerprint
	slotOf map[keys.Fingerprint]slot
}

// A slot is a holder and a profile. It has one key at a time.
type slot struct {
	holder  profiles.Holder
	profile profiles.Profile
}

type item struct {
	request ca.Request
	slot    slot // zero if the request is malformed; the server then refuses it
	key     keys.Fingerprint
	repeats bool // an earlier call had the same request
	outcome ca.Outcome
}

func (s *stream) add(request ca.Request) {
	it := item{request: request, outcome: ca.Outcome{Refusal: checkComplete(request)}}
	if it.outcome.Refusal == nil {
		s.size += 2 * len(request.CSR.Raw())
		it.identify()
		it.outcome.Refusal = s.check(&it)
	}
	s.items = append(s.items, it)
}

func (it *item) identify() {
	key, errKey := it.request.CSR.PublicKey()
	title, errTitle := it.request.CSR.Title()
	if errKey != nil || errTitle != nil {
		return
	}
	if holder, err := it.request.Template.Holder(templates.Input{Title: title, Request: it.request.CSR}); err == nil {
		it.slot = slot{holder, it.request.Template.Profile()}
		it.key = key.Fingerprint()
	}
}

func (s *stream) check(it *item) *ca.Refusal {
	if other, ok := s.slotOf[it.key]; ok && other != it.slot {
		return &ca.Refusal{Cause: ca.KeyTaken, Err: fmt.Errorf("the key is already certified for %v (%v), earlier in this batch", other.holder, other.profile),
			Fix: "each certificate needs a key of its own; two devices with one key point to a broken random generator"}
	}
	key, ok := s.keyOf[it.slot]
	it.repeats = ok && key == it.key
	if ok && !it.repeats {
		err := fmt.Errorf("%v got a %v certificate for another key earlier in this batch", it.slot.holder, it.slot.profile)
		return &ca.Refusal{Cause: ca.TitleTaken, Err: hint.Suggest(err, hint.ReplaceOneOfBatch), Fix: hint.ReplaceOneOfBatch.Text()}
	}
	return nil
}

// send gives every item its outcome.
func (s *stream) send(ctx context.Context) error {
	batch := wire.Batch{DryRun: s.dry}
	var sent []*item
	for i := range s.items {
		if it := &s.items[i]; it.outcome.Refusal == nil {
			batch.Requests = append(batch.Requests, toWire(it.request))
			sent = append(sent, it)
		}
	}
	if len(sent) == 0 {
		return ctx.Err()
	}
	var response wire.Outcomes
	if err := s.client.call(ctx, "/batch", batch, &response); err != nil {
		return s.client.explainNewFields(err)
	}
	if len(response.Outcomes) != len(sent) {
		return s.client.badResponse("it answered %d requests with %d outcomes", len(sent), len(response.Outcomes))
	}
	for i, it := range sent {
		if err := s.recordOutcome(it, response.Outcomes[i]); err != nil {
			return err
		}
	}
	return nil
}

func (s *stream) recordOutcome(it *item, outcome wire.Outcome) error {
	switch {
	case outcome.Error != nil:
		it.outcome.Refusal = outcome.Error.Refusal()
		return nil
	case outcome.Issued == nil:
		return s.client.badResponse("an outcome in its response is empty")
	case !s.dry:
		if err := s.client.checkIssued(it.request, outcome.Issued); err != nil {
			return err
		}
	case it.repeats:
		outcome.Issued.Existing = true
		outcome.Issued.Replaced = nil
	}
	it.outcome.Issued = outcome.Issued
	if it.slot != (slot{}) {
		s.keyOf[it.slot] = it.key
		if s.dry {
			s.slotOf[it.key] = it.slot
		}
	}
	return nil
}
