package osfile

import (
	"io/fs"
	"testing"
	"testing/fstest"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestIsFile(t *testing.T) {
	for mode, want := range map[fs.FileMode]bool{
		0o644: true, fs.ModeIrregular | 0o666: true,
		fs.ModeDir: false, fs.ModeDir | fs.ModeIrregular: false, fs.ModeNamedPipe: false, fs.ModeDevice | fs.ModeCharDevice: false, fs.ModeSocket: false,
	} {
		if info, err := (fstest.MapFS{"f": {Mode: mode}}).Stat("f"); err != nil || IsFile(info) != want {
			t.Errorf("%v: want %v (%v)", mode, want, err)
		}
	}
}

func TestWindowsNames(t *testing.T) {
	for _, name := range []string{"", ".", "..", ".hidden", "console.pem", "com10.pem", "meter.nul", "Zähler [1].pem"} {
		if err := checkWindowsName(name); err != nil {
			t.Errorf("%q: %v", name, err)
		}
	}
	for name, want := range map[string]string{
		"nul.key": "nul.key names a device", "CON": "names a device", "Com1 .tar.gz": "names a device", "lpt².pem": "names a device",
		"12:00.zip": "cannot hold ':'", "*.pem": "cannot hold '*'", "a\tb": `cannot hold '\t'`, `pki" --json`: "cannot hold a quote",
		"key.": "a dot or a space", "key.pem ": "a dot or a space",
	} {
		err := checkWindowsName(name)
		if testenv.WantError(t, err, want); hint.Of(err) == "" {
			t.Errorf("%q: no hint", name)
		}
	}
}
