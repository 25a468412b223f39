package web

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
)

// Login checks a request's token. It is sent as a Bearer token, or as the password
// of HTTP Basic with the account's name.
func Login(s *service.Service, r *http.Request, protocol access.Protocol) (service.Caller, error) {
	name, token := credentialsOf(r)
	account, err := s.Accounts.Login(r.Context(), r.RemoteAddr, name, token)
	if err != nil {
		LogOf(r).Claimed = access.ClaimedName(token)
		return service.Caller{}, err
	}
	LogOf(r).Account = account.Name
	return s.As(account, protocol), nil
}

func credentialsOf(r *http.Request) (name, token string) {
	name, token, basic := r.BasicAuth()
	scheme, rest, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !basic && strings.EqualFold(scheme, "Bearer") {
		token = rest
	}
	return name, strings.TrimSpace(token)
}

// LoginAndIssue calls issue for a request's account, and gives the same result as
// calling it after [Login]. But it saves the login's read of the store, by using the
// cached account, which the commit then checks. So issue must change nothing except
// through [service.Caller.Issue], and must succeed only if that does.
//
// If the account has changed, issue is called again, and can read the body again.
func LoginAndIssue[T any](s *service.Service, r *http.Request, protocol access.Protocol, issue func(service.Caller) (T, error)) (none T, _ error) {
	cached := s.Accounts.CachedLogin(credentialsOf(r))
	if cached == nil {
		caller, err := Login(s, r, protocol)
		if err != nil {
			return none, err
		}
		return issue(caller)
	}

	body := r.Body
	var consumed bytes.Buffer
	r.Body = io.NopCloser(io.TeeReader(body, &consumed))
	result, errCached := issue(s.AsCached(cached, protocol))
	if errCached == nil || IsTransient(errCached) {
		LogOf(r).Account = cached.Account().Name
		return result, errCached
	}

	// The error may be due to outdated permissions, and must not be shown to the
	// holder of a withdrawn token.
	caller, err := Login(s, r, protocol)
	if err != nil {
		return none, err
	}
	if cached.IsSameAs(caller.Account) && !errors.Is(errCached, access.ErrChanged) {
		return none, errCached
	}
	r.Body = io.NopCloser(io.MultiReader(&consumed, body))
	return issue(caller)
}
