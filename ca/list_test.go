package ca_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
)

func TestLotsAndNotes(t *testing.T) {
	pki := catest.New(t, keys.P256)
	request := catest.Request(t, catest.Key(t, keys.P256), 1, "client-datasign")
	request.Lot = "PO 4711"
	request.Note = "held by the night shift"
	first := catest.Issue(t, pki, request)
	catest.Issue(t, pki, catest.Request(t, catest.Key(t, keys.P256), 2, "meter-datasign"))

	request.Lot = "PO 4712"
	retry := catest.Issue(t, pki, request)
	if !retry.Existing || retry.Lot != "PO 4711" || !strings.Contains(strings.Join(retry.Warnings, ""), `not moved to the lot "PO 4712"`) {
		t.Errorf("a retry under another lot gave %+v", retry)
	}
	renewed, err := pki.Renew(t.Context(), ca.Selector{Serial: first.Serial}, ca.RenewOptions{})
	storetest.Must(t, err)
	if renewed.Lot != first.Lot || renewed.Note != "held by the night shift" {
		t.Errorf("the renewal has the lot %q and the note %q", renewed.Lot, renewed.Note)
	}
	for query, want := range map[ca.Query]int{
		{Lot: "PO 4711"}:                             2,
		{Lot: "PO 4712"}:                             0,
		{Lot: "PO 4711", Status: ca.Expired}:         0,
		{Template: "meter-datasign"}:                 1,
		{Since: first.Recorded, Lot: "PO 4711"}:      2,
		{Since: first.Recorded.Add(time.Hour)}:       0,
		{Before: first.Recorded, Lot: "PO 4711"}:     0,
		{Lot: "PO 4711", Status: ca.Valid, Limit: 1}: 1,
	} {
		listed := 0
		for _, err := range pki.List(t.Context(), query) {
			storetest.Must(t, err)
			listed++
		}
		counted, err := pki.Count(t.Context(), query)
		if listed != want || counted != want || err != nil {
			t.Errorf("%+v: listed %d and counted %d (%v), want %d", query, listed, counted, err, want)
		}
	}

	request.Lot = "two\nlines"
	_, err = pki.Issue(t.Context(), request)
	if refused, ok := errors.AsType[*ca.Refusal](err); !ok || refused.Cause != ca.BadRequest || !strings.Contains(err.Error(), "line break") {
		t.Errorf("a lot with a line break gave %v", err)
	}
}
