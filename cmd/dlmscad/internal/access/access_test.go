package access

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

func TestLogin(t *testing.T) {
	s := catest.New(t, keys.P256).Store()
	table, old, token := NewTable(s, time.Now), NewToken("line_3"), NewToken("line_3")
	for _, token := range []string{old, token} {
		if err := table.Add(t.Context(), "test", Account{Name: "line_3", Permissions: []Permission{Read}}, token, true); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct {
		name, token string
		want        error
	}{
		{"", token, nil}, {"line_3", token, nil},
		{"line_4", token, ErrCredentials}, {"line_3", old, ErrCredentials}, {"line_3", "", ErrCredentials},
		{"", token[:len(token)-1], ErrCredentials}, {"", hashOf(token), ErrCredentials}, {"", "dlmsca_\x00_", ErrCredentials},
	} {
		if _, err := table.Login(t.Context(), "192.0.2.1:1", c.name, c.token); !errors.Is(err, c.want) {
			t.Errorf("%q, %q: %v", c.name, c.token, err)
		}
	}

	// A later version's account may have limits that this one would not keep.
	if err := s.Update(t.Context(), func(tx *store.Tx) error {
		value, _ := tx.Value(accountSpace, "line_3")
		return tx.PutValue("test", accountSpace, "line_3", []byte(strings.Replace(string(value), "{", `{"networks":["192.0.2.0/24"],`, 1)))
	}); err != nil {
		t.Fatal(err)
	}
	_, err := table.Login(t.Context(), "192.0.2.1:1", "", token)
	testenv.WantError(t, err, "stored by a later version")
}

func TestFailuresCountByNetwork(t *testing.T) {
	table := NewTable(nil, time.Now)
	for range MaxFailures {
		if err := errors.Join(table.CountFailure("[2001:db8::1]:1"), table.CountFailure("192.0.2.1:1")); err != nil {
			t.Fatal(err)
		}
	}
	for address, want := range map[string]error{
		"[2001:db8::ffff]:2": ErrTooManyFailures, "[2001:db8:0:1::1]:1": nil,
		"[::ffff:192.0.2.1]:2": ErrTooManyFailures, "192.0.2.2:1": nil,
	} {
		if err := table.CountFailure(address); !errors.Is(err, want) {
			t.Errorf("%s: %v", address, err)
		}
	}
}

func TestOnlyAnAccountsActorNamesIt(t *testing.T) {
	for actor, want := range map[string]string{"line3@est": "line3", "line3@mtls": "line3", "line3": "", "line3@example.com": ""} {
		if got := AccountOfActor(actor); got != want {
			t.Errorf("%s: %q", actor, got)
		}
	}
}
