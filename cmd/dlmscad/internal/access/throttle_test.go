package access

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/keys"
)

func TestLoginsOverTheLimitAreDelayedAndRarelyReadTheStore(t *testing.T) {
	const address = "192.0.2.1:1"
	s := catest.New(t, keys.P256).Store()
	now := time.Now()
	table := NewTable(s, func() time.Time { return now })
	pauses := 0
	var elapsed time.Duration // during each pause
	table.pause = func(context.Context) {
		pauses++
		now = now.Add(elapsed)
	}
	add := func(name string) string {
		token := NewToken(name)
		if err := table.Add(t.Context(), "test", Account{Name: name, Permissions: []Permission{Read}}, token, true); err != nil {
			t.Fatal(err)
		}
		return token
	}
	login := func(token string, want error, wantPauses int) {
		t.Helper()
		pauses = 0
		_, err := table.Login(t.Context(), address, "", token)
		if !errors.Is(err, want) || pauses != wantPauses {
			t.Fatalf("%v after %d pauses, want %v after %d", err, pauses, want, wantPauses)
		}
	}
	good := add("line3")
	withdrawn := add("line4")
	for range MaxFailures {
		login(NewToken("line3"), ErrCredentials, 0)
	}
	login(good, nil, 0)

	// The filter admits nobody, and a token that is newer than it is only delayed.
	if err := table.Withdraw(t.Context(), "test", "line4"); err != nil {
		t.Fatal(err)
	}
	login(withdrawn, ErrTooManyFailures, 1)
	elapsed = FailureDelay
	login(add("line5"), nil, 1)

	// With the store closed, any read would give another error.
	elapsed = 0
	if err := s.Close(); err != nil {
		t.Fatal(err)
	}
	login(NewToken("line3"), ErrTooManyFailures, 1)
	login(withdrawn, ErrTooManyFailures, 1)
}
