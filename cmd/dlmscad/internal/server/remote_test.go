package server_test

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

type streamer interface {
	IssueEach(context.Context, iter.Seq[ca.Request], ca.StreamOptions) iter.Seq2[ca.Outcome, error]
}

func outcomes(t *testing.T, s streamer, requests []ca.Request, dry bool) (words []string) {
	for outcome, err := range s.IssueEach(t.Context(), slices.Values(requests), ca.StreamOptions{DryRun: dry}) {
		if check(t, err); outcome.Refusal != nil {
			words = append(words, string(outcome.Refusal.Cause))
		} else {
			words = append(words, fmt.Sprint(outcome.Issued.Title, outcome.Issued.ID, outcome.Issued.Existing, len(outcome.Issued.Replaced)))
		}
	}
	return words
}

// The conflicts lie in other calls than the requests that they conflict with.
func TestARemoteStreamDecidesLikeALocalOne(t *testing.T) {
	s, account := start(t), everything("line3")
	local, client := catest.New(t, keys.P256), s.Remote(s.Add(account))
	request := func(key *keys.PrivateKey, n int) ca.Request {
		r := catest.Request(t, key, n, "meter-tls")
		r.Replace = true
		return r
	}
	first, old := catest.Key(t, keys.P256), request(catest.Key(t, keys.P256), 2)
	catest.Issue(t, local, old)
	catest.Issue(t, s.PKI, old)

	requests := []ca.Request{request(first, 1), request(catest.Key(t, keys.P256), 2), request(catest.Key(t, keys.P384), 3)}
	requests = append(requests, make([]ca.Request, wire.MaxBatch)...) // a bad row keeps its place
	requests = append(requests, requests[0], requests[1], request(catest.Key(t, keys.P256), 1), request(first, 4), request(catest.Key(t, keys.P256), 3))
	for _, dry := range []bool{true, false, false} {
		got, want := outcomes(t, client, requests, dry), outcomes(t, local, requests, dry)
		if !slices.Equal(got, want) || !slices.Contains(got, "title-taken") || !slices.Contains(got, "key-taken") {
			t.Errorf("dry %v:\nremote %q\nlocal  %q", dry, slices.Compact(got), slices.Compact(want))
		}
	}
}

func TestSearchPagesThroughWhatTheAccountMaySee(t *testing.T) {
	s := start(t)
	for n := range 7 {
		title := catest.Title(n)
		title[2] += byte(n % 2) // every second is another manufacturer's
		deviceFor(t, title).certify(t, s, "operator", ca.Request{}, "meter-datasign")
	}
	bound := s.Remote(s.Add(everything("line3")))
	free := s.Remote(s.Add(access.Account{Name: "auditor", Permissions: []access.Permission{access.Read}}))
	other, _ := systitle.ParsePrefix("4D4D4E")
	for _, c := range []struct {
		list iter.Seq2[ca.Record, error]
		want []uint64
	}{
		{free.List(t.Context(), ca.Query{}), []uint64{1, 2, 3, 4, 5, 6, 7, 8, 9}},
		{free.List(t.Context(), ca.Query{Title: other, Newest: true, Limit: 2}), []uint64{8, 6}},
		{bound.List(t.Context(), ca.Query{}), []uint64{1, 2, 3, 5, 7, 9}},
		{bound.List(t.Context(), ca.Query{After: 3, Limit: 2, Status: ca.Valid, CA: "sub", Profile: "datasign"}), []uint64{5, 7}},
		{bound.List(t.Context(), ca.Query{Title: other}), nil},
	} {
		var got []uint64
		for r, err := range c.list {
			check(t, err)
			got = append(got, r.ID)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("got %v, want %v", got, c.want)
		}
	}
	token := "Bearer " + s.Add(everything("line3"))
	s.Do("GET", "/api/v1/certificates?limit=2&after=2", "", "Authorization", token).Want(t, 200, `"id":3`, `"next":5`)
	s.Do("GET", "/api/v1/certificates?limit=2&after=5", "", "Authorization", token).Want(t, 200, `"id":9`, `"}]}`)
}
