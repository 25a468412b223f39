package counterfile

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

const kind = "test counters"

func increment(c Counters) error {
	c["a b"]++
	return nil
}

func TestProcessesLoseNoUpdate(t *testing.T) {
	const processes, updates = 3, 10
	if path := os.Getenv("COUNTERFILE_PATH"); path != "" {
		for range updates {
			if err := Update(path, kind, increment); err != nil {
				t.Fatal(err)
			}
		}
		return
	}
	path := filepath.Join(t.TempDir(), "counters")
	if err := Update(path, kind, increment); err != nil {
		t.Fatal(err)
	}
	link := path + "-link"
	if os.Symlink(path, link) != nil {
		link = path // Windows needs a privilege for symbolic links
	}
	var running []*exec.Cmd
	for _, name := range [processes]string{path, link, path} {
		cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "COUNTERFILE_PATH="+name)
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		running = append(running, cmd)
	}
	for _, cmd := range running {
		if err := cmd.Wait(); err != nil {
			t.Error(err)
		}
	}
	got, err := load(path, kind)
	if err != nil || got["a b"] != 1+processes*updates {
		t.Errorf("%v, %v", got, err)
	}
}

func TestUnusableFileIsLeftUnchanged(t *testing.T) {
	good := string(encode(kind, Counters{"a": 15, "b": 2}))
	for content, reason := range map[string]string{
		strings.Replace(good, "a 15", "a 14", 1): "checksum is wrong",
		strings.Replace(good, "b 2\n", "", 1):    "checksum is wrong",
		strings.Split(good, "check")[0]:          "checksum is wrong or missing",
		good + "c 1\n":                           "checksum is wrong",
		"dlmsca test counters 1\n":               "checksum is wrong or missing",
		"dlmsca test counters 2\n":               `format "2" needs a later version`,
		"":                                       "it is empty",
		"guek: 00\n":                             "not a file of dlmsca's test counters",
		"\n":                                     "not a file of dlmsca's test counters",
		"\x00\x00\x00\x00\x00":                   "not a file of dlmsca's test counters",
	} {
		path := filepath.Join(t.TempDir(), "counters")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		testenv.WantError(t, Update(path, kind, increment), path, reason)
		if string(testenv.ReadFile(t, path)) != content {
			t.Errorf("%q was changed", content)
		}
		if _, err := os.Stat(path + ".lock"); err == nil {
			t.Errorf("%q has a lock file", content)
		}
	}
	testenv.WantError(t, Update(t.TempDir(), kind, increment), "not a regular file")
	testenv.WantError(t, Update("-", kind, increment), "standard input")
}

func TestFileThatAnEditorSaved(t *testing.T) {
	want := Counters{"a b": 1 << 63}
	saved := append([]byte("\uFEFF"), bytes.ReplaceAll(encode(kind, want), []byte("\n"), []byte(" \r\n\r\n"))...)
	got, err := decode(kind, saved)
	if err != nil || !maps.Equal(got, want) {
		t.Errorf("%v, %v", got, err)
	}
}

func TestFullFileForgetsNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "counters")
	if err := Update(path, kind, increment); err != nil {
		t.Fatal(err)
	}
	err := Update(path, kind, func(c Counters) error {
		c[strings.Repeat("x", MaxSize)] = 1
		return nil
	})
	got, _ := load(path, kind)
	if !errors.Is(err, ErrFull) || !maps.Equal(got, Counters{"a b": 1}) {
		t.Errorf("%v, %d counters", err, len(got))
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(encode(kind, Counters{"a b": 1, "c": 2}))
	f.Fuzz(func(t *testing.T, data []byte) {
		counters, err := decode(kind, data)
		if err != nil {
			return
		}
		again, err := decode(kind, encode(kind, counters))
		if err != nil || !maps.Equal(again, counters) {
			t.Fatalf("%v became %v: %v", counters, again, err)
		}
	})
}
