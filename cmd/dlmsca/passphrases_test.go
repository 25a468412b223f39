package main

import "testing"

func TestTrivialPassphrases(t *testing.T) {
	for passphrase, want := range map[string]bool{
		"a": true, "Tr0ub4dor&3": true, "aaaaaaaaaaaaaaaaaaaa": true, "abcabcabcabcabc": true, "Password123456789!": true, "пароль1": true,
		"grid lantern oak seven": false, "x7Kq-92mB-vv0z": false,
	} {
		if got := isWeak([]byte(passphrase)); got != want {
			t.Errorf("%q: trivial is %v, want %v", passphrase, got, want)
		}
	}
}
