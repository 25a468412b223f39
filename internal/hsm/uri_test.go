package hsm

import (
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

var uris = map[string]string{
	"pkcs11:token=My%20Token;object=a+b?module-path=/opt/h%20sm.so":                     "pkcs11:token=My%20Token;object=a%2Bb?module-path=/opt/h%20sm.so",
	"PKCS11:module-path=/m.so;slot-id=0;id=0a10":                                        "pkcs11:slot-id=0;id=0a10?module-path=/m.so",
	"pkcs11:token=R&D;object=k&?module-path=/a?b.so":                                    "pkcs11:token=R%26D;object=k%26?module-path=/a%3Fb.so",
	"pkcs11:token=t&object=k?module-name=softhsm2":                                      "pkcs11:token=t;object=k?module-name=softhsm2",
	"pkcs11:token=t?module-name=other&module-path=/m.so":                                "pkcs11:token=t?module-path=/m.so",
	"pkcs11:model=SoftHSM%20v2;manufacturer=x;serial=1f;token=t;id=%31%32;type=private": "pkcs11:serial=1f;id=%31%32",
}

func TestURIsAreStoredInOneForm(t *testing.T) {
	for typed, want := range uris {
		if u, err := ParseURI(typed); err != nil || u.String() != want {
			t.Errorf("%s: %v, %v", typed, u, err)
		}
	}
}

func TestARefusedURIIsNeverQuoted(t *testing.T) {
	for typed, cause := range map[string]string{
		"pkcs11:token=t?pin-value=sesame":      "must not hold a PIN",
		"pkcs11:token=t;PIN-source=sesame":     "must not hold a PIN",
		"pkcs11:token=t&pin-value=sesame":      "must not hold a PIN",
		"pkcs11:token=t?module-name=../sesame": "belongs in module-path",
		"pkcs11:token=t;sesame":                "attribute 2",
		"pkcs11:token=t;token=sesame":          "repeated",
		"pkcs11:object=sesame":                 "names no token",
		"sesame":                               "begins with pkcs11:",
	} {
		_, err := ParseURI(typed)
		if testenv.WantError(t, err, cause); strings.Contains(err.Error(), "sesame") {
			t.Error(err)
		}
	}
}

func FuzzParseURI(f *testing.F) {
	for typed := range uris {
		f.Add(typed)
	}
	f.Fuzz(func(t *testing.T, typed string) {
		if u, err := ParseURI(typed); err == nil {
			if again, err := ParseURI(u.String()); again != u {
				t.Errorf("%v comes back as %v, %v", u, again, err)
			}
		}
	})
}
