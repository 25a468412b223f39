package ca

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/ocsp"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
)

// MaxOCSPRequest is the size of the largest OCSP request, in bytes.
const MaxOCSPRequest = ocsp.MaxRequestSize

const (
	// ocspValidity is the time until a response's nextUpdate. A client may keep a
	// response for that long, and one without a nonce can be replayed for that long.
	ocspValidity = 10 * time.Minute
	// maxOCSPReads limits the requests that read the store at once, so that
	// anonymous callers leave database connections for issuance.
	maxOCSPReads = 4
)

// A Responder answers OCSP requests (RFC 6960) for the PKI's Sub-CAs. It signs with
// keys of its own, which exist only in memory. Call [Responder.Renew] before the
// first request, and then every few seconds. It is safe for concurrent use.
type Responder struct {
	pki       *PKI
	reading   chan struct{} // a semaphore
	delegates sync.Map      // CA's name → *delegate

	renewing   sync.Mutex
	unrecorded map[string]*delegate // by CA: signed, but its commit has failed
}

// NewResponder returns a responder that has no certificate yet.
func (p *PKI) NewResponder() *Responder {
	return &Responder{pki: p, reading: make(chan struct{}, maxOCSPReads), unrecorded: map[string]*delegate{}}
}

// An OCSPResult is a certificate's status, or the status of a response that has none.
type OCSPResult string

// The results, named as in RFC 6960.
const (
	OCSPGood    OCSPResult = "good"
	OCSPRevoked OCSPResult = "revoked"
	OCSPUnknown OCSPResult = "unknown"

	OCSPMalformedRequest OCSPResult = "malformedRequest"
	OCSPInternalError    OCSPResult = "internalError"
	OCSPTryLater         OCSPResult = "tryLater"
	OCSPUnauthorized     OCSPResult = "unauthorized"
)

var (
	certStatusResults = map[ocsp.CertStatus]OCSPResult{ocsp.Good: OCSPGood, ocsp.Revoked: OCSPRevoked, ocsp.Unknown: OCSPUnknown}
	errorResults      = map[ocsp.ResponseStatus]OCSPResult{
		ocsp.MalformedRequest: OCSPMalformedRequest, ocsp.InternalError: OCSPInternalError,
		ocsp.TryLater: OCSPTryLater, ocsp.Unauthorized: OCSPUnauthorized,
	}
)

// An OCSPResponse is the answer to one request.
type OCSPResponse struct {
	// DER is sent to the client, also after an error.
	DER []byte
	// Results has the status of each certificate, or else the one error status.
	Results []OCSPResult
	// Err is the cause of an error status. It may name files and hosts.
	Err error
}

func ocspError(status ocsp.ResponseStatus, cause error) *OCSPResponse {
	return &OCSPResponse{DER: ocsp.ErrorResponse(status), Results: []OCSPResult{errorResults[status]}, Err: cause}
}

// Respond answers a request in DER from the store's present state. It never uses
// a CA's key, and never issues a certificate.
func (r *Responder) Respond(ctx context.Context, der []byte) *OCSPResponse {
	request, err := ocsp.ParseRequest(der)
	if err != nil {
		return ocspError(ocsp.MalformedRequest, err)
	}
	// The time is taken first, so that the response shows every revocation before its thisUpdate.
	now := r.pki.now()
	found, err := r.lookUp(ctx, request, now)
	switch {
	case err != nil:
		return ocspError(ocsp.TryLater, err)
	case found.issuer == nil:
		return ocspError(ocsp.Unauthorized, refusal.New(NotFound, "the request names no CA that this responder answers for"))
	case !found.delegate.isUsable(found.records, now):
		return ocspError(ocsp.TryLater, fmt.Errorf("the OCSP responder has no valid certificate from CA %q", found.issuer.Name))
	}
	certificate := found.delegate.certificate
	response := ocsp.Response{ThisUpdate: now, NextUpdate: earlierOf(now.Add(ocspValidity), certificate.NotAfter()), Nonce: request.Nonce}
	answer := &OCSPResponse{}
	for _, id := range request.CertIDs {
		single := found.answer(id, now)
		response.Responses = append(response.Responses, single)
		answer.Results = append(answer.Results, certStatusResults[single.Status])
	}
	answer.DER, err = response.Sign(certificate, found.delegate.key)
	if err != nil {
		return ocspError(ocsp.InternalError, err)
	}
	return answer
}

// An ocspLookup is what one transaction found for a request.
type ocspLookup struct {
	issuer   *hierarchy.Authority // nil if the responder answers for none of the request's CAs
	delegate *delegate            // nil if the issuer has none
	records  recordsBySerial      // of the request's serials, and of the delegate's
}

type recordsBySerial map[cert.Serial][]*store.Certificate

func (r *Responder) lookUp(ctx context.Context, request *ocsp.Request, now time.Time) (found ocspLookup, err error) {
	select {
	case r.reading <- struct{}{}:
		defer func() { <-r.reading }()
	case <-ctx.Done():
		return found, ctx.Err()
	}
	// The delegates are taken first. A newer one could be missing from the transaction's snapshot.
	delegates := r.currentDelegates()
	err = r.pki.store.View(ctx, func(tx *store.Tx) error {
		cas, err := r.pki.reader.Read(tx)
		if err != nil {
			return err
		}
		found.issuer = firstIssuer(request, answeredCAs(cas, now))
		if found.issuer == nil {
			return nil
		}
		found.delegate = delegates[found.issuer.Name]
		if found.delegate == nil {
			return nil
		}
		serials := []cert.Serial{found.delegate.certificate.Serial()}
		for _, id := range request.CertIDs {
			serials = append(serials, id.Serial)
		}
		found.records, err = tx.BySerials(serials...)
		return err
	})
	return found, err
}

// answeredCAs returns the active and retired Sub-CAs whose chain is neither revoked
// nor expired. Under any other, a responder's certificate would not validate, or
// would need a key that is not online.
func answeredCAs(cas *hierarchy.Hierarchy, now time.Time) []*hierarchy.Authority {
	return cas.Where(func(a *hierarchy.Authority) bool {
		return !a.IsRoot() && a.CheckHasKey() == nil && a.CheckNotRevoked() == nil && a.CheckNotExpired(now) == nil
	})
}

// firstIssuer returns the first of the request's issuers that is among cas, or nil.
// A response has one signature, and a delegated responder speaks for one CA.
func firstIssuer(request *ocsp.Request, cas []*hierarchy.Authority) *hierarchy.Authority {
	for _, id := range request.CertIDs {
		for _, a := range cas {
			if id.NamesIssuer(a.Cert) {
				return a
			}
		}
	}
	return nil
}

func (found ocspLookup) answer(id ocsp.CertID, now time.Time) ocsp.SingleResponse {
	single := ocsp.SingleResponse{CertID: id, Status: ocsp.Unknown}
	record := records.IssuedBy(found.records[id.Serial], found.issuer.Name)
	switch {
	case record == nil || !id.NamesIssuer(found.issuer.Cert):
	case record.State.Listed():
		entry := crlEntry(record.Serial, record.Revocation, now)
		single.Status = ocsp.Revoked
		single.RevokedAt = entry.Time
		single.Reason = entry.Reason
		single.InvalidSince = entry.InvalidSince
	case now.After(record.NotAfter):
		// CRLs may leave expired certificates out. So a store that was recovered
		// from a CRL cannot prove that an expired one was never revoked.
	default:
		// This includes a pending certificate, which its meter may already be using.
		single.Status = ocsp.Good
	}
	return single
}
