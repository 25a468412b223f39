// Package api is the JSON API, which openapi.yaml describes.
package api

import (
	"bytes"
	_ "embed"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/wire"
)

//go:embed openapi.yaml
var openAPI []byte

// Only a few batches and revocations run at once, which limits their memory use.
// Each kind has its own queue, so that a busy factory cannot delay a revocation.
const (
	maxConcurrentCalls = 16
	maxQueueing        = 5 * time.Second
)

// A route is one operation. Its permission is checked before the body is read.
// Package service makes all other checks.
type route struct {
	method, path string
	permission   access.Permission
	queued       bool
	onlyIssues   bool // handle meets the terms of [web.LoginAndIssue]
	handle       func(service.Caller, *http.Request) (any, error)
}

var routes = []route{
	{method: "POST", path: "/certificates", permission: access.Issue, onlyIssues: true, handle: issue},
	{method: "POST", path: "/batch", permission: access.Issue, queued: true, handle: issueBatch},
	{method: "POST", path: "/confirmations", permission: access.Issue, handle: confirm},
	{method: "POST", path: "/revocations", queued: true, handle: revoke},
	{method: "GET", path: "/certificates", permission: access.Read, handle: search},
	{method: "GET", path: "/certificates/{serial}", permission: access.Read, handle: show},
	{method: "POST", path: "/lookup", permission: access.Read, handle: lookUp},
	{method: "GET", path: "/templates", permission: access.Issue, handle: listTemplates},
	{method: "GET", path: "/templates/{name}", permission: access.Issue, handle: showTemplate},
	{method: "GET", path: "/chain", handle: chain},
	{method: "GET", path: "/status", permission: access.Read, handle: status},
	{method: "GET", path: "/health", permission: access.Read, queued: true, handle: health},
}

// Mount adds the API's routes to a mux.
func Mount(mux *http.ServeMux, s *service.Service) {
	methods := map[string][]string{}
	for _, route := range routes {
		methods[route.path] = append(methods[route.path], route.method)
		slots := make(chan struct{}, maxConcurrentCalls)
		mux.HandleFunc(route.method+" "+wire.Base+route.path, func(w http.ResponseWriter, r *http.Request) {
			answer, err := route.serve(s, r, slots)
			if err != nil {
				web.FailJSON(w, r, err)
			} else if c, ok := answer.(created); ok {
				web.WriteJSON(w, r, http.StatusCreated, c.Issued)
			} else {
				web.WriteJSON(w, r, http.StatusOK, answer)
			}
		})
	}
	for path, allowed := range methods {
		mux.HandleFunc(wire.Base+path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Allow", strings.Join(allowed, ", "))
			web.FailJSON(w, r, &web.Problem{Status: http.StatusMethodNotAllowed, Cause: wire.NoRoute,
				Message: "that path allows only " + strings.Join(allowed, " and ")})
		})
	}
	mux.HandleFunc("GET "+wire.Base+"/openapi.yaml", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/yaml")
		_, _ = w.Write(openAPI) // a client that has disconnected will retry
	})
	mux.HandleFunc("/api/", func(w http.ResponseWriter, r *http.Request) {
		web.FailJSON(w, r, &web.Problem{Status: http.StatusNotFound, Cause: wire.NoRoute,
			Message: "the API has no such method and path: see " + wire.Base + "/openapi.yaml"})
	})
}

// created marks the response for a new certificate, which has status 201.
type created struct{ *ca.Issued }

func (route route) serve(s *service.Service, r *http.Request, slots chan struct{}) (any, error) {
	if route.onlyIssues {
		return web.LoginAndIssue(s, r, access.API, func(caller service.Caller) (any, error) { return route.serveFor(caller, r, slots) })
	}
	caller, err := web.Login(s, r, access.API)
	if err != nil {
		return nil, err
	}
	return route.serveFor(caller, r, slots)
}

func (route route) serveFor(caller service.Caller, r *http.Request, slots chan struct{}) (any, error) {
	if route.permission != "" && !caller.May(route.permission) {
		return nil, caller.Require(route.permission)
	}
	if route.queued {
		select {
		case slots <- struct{}{}:
			defer func() { <-slots }()
		case <-time.After(maxQueueing):
			return nil, &web.Problem{Status: http.StatusServiceUnavailable, Cause: wire.Unavailable, Message: "the server is busy with other calls of this kind"}
		}
	}
	return route.handle(caller, r)
}

// decode reads a body strictly: a misspelt "dry_run" must not issue anything.
func decode(r *http.Request, limit int64, value any) error {
	body, err := web.ReadBody(r, limit)
	if err != nil {
		return err
	}
	return unmarshal(body, value)
}

func unmarshal(body []byte, value any) error {
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(body, []byte("\uFEFF"))))
	decoder.DisallowUnknownFields()
	err := decoder.Decode(value)
	if typeError, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		if typeError.Field == "" {
			return web.Malformed("the body has a JSON %.40s where an object belongs", typeError.Value)
		}
		field := typeError.Field[strings.LastIndexByte(typeError.Field, '.')+1:] // the earlier parts may be names of Go types
		return web.Malformed("the body: %q cannot be a JSON %.40s", field, typeError.Value)
	} else if err != nil {
		return web.Malformed("the body is not the JSON that this route takes: %.200s", strings.TrimPrefix(err.Error(), "json: "))
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return web.Malformed("the body has more data after its JSON object")
	}
	return nil
}
