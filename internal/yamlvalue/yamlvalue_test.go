package yamlvalue_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/yamlvalue"
	"github.com/dlmsca/dlmsca/templates"
)

// The server's settings are tested in their own package, which is internal to dlmscad.
func TestReadersTreatAnEmptyValueAlike(t *testing.T) {
	for _, empty := range []string{"", " ~", " null", " # later"} {
		var model dlms.Model
		_, errValidity := templates.Parse("t", []byte("extends: meter-datasign\nvalidity:"+empty))
		_, errSubject := templates.Parse("t", []byte("extends: meter-datasign\nsubject:"+empty))
		for _, err := range []error{errValidity, errSubject, model.Load([]byte("suite: 1\nsigned_replies:" + empty))} {
			if !errors.Is(err, yamlvalue.ErrEmpty) || !strings.HasPrefix(err.Error(), "line 2: ") {
				t.Errorf("%q: got %v, want an empty value on line 2", empty, err)
			}
		}

		if err := model.Load([]byte("Dialect:" + empty)); err != nil || model.Dialect != "" {
			t.Errorf("%q: the dialect is %q, %v", empty, model.Dialect, err)
		}
		keys, err := dlms.ParseKeyFile([]byte("guek: 000102030405060708090A0B0C0D0E0F\ngbek:" + empty))
		if err != nil || keys.Secrets.GBEK != nil {
			t.Errorf("%q: a key file with an empty gbek gives %v", empty, err)
		}
	}
}
