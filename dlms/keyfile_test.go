package dlms

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// digitsKey is hex that YAML would take for a number.
const digitsKey = "00010203040506070809101112131415"

var keyFileForms = []string{
	"guek: " + digitsKey,
	"\ufeff# meter 7\r\n\r\nGUEK:\t\"" + digitsKey + "\"  # new\r\ngbek:\r\n",
	"---\n  guek:" + digitsKey + "\n",
	"guek: 0x" + digitsKey,
	"guek:\u00a000 01 02 03 04 05 06 07\n  08:09:10:11-12-13-14-15\n",
	`{"guek": "` + digitsKey + `"}`,
	"gak: &same " + digitsKey + "\nguek: *same",
	"\xff\xfe" + strings.Join(strings.Split("guek: "+digitsKey, ""), "\x00") + "\x00",
}

func TestKeyFileForms(t *testing.T) {
	for _, text := range keyFileForms {
		f, err := ParseKeyFile([]byte(text))
		if err != nil || fmt.Sprintf("%X", f.Secrets.GUEK) != digitsKey || f.Secrets.GBEK != nil {
			t.Fatalf("%q: %v", text, err)
		}
		if printed := fmt.Sprintf("%v %+v %#v %s", f, *f, f, f.Secrets); printed != "(secrets) (secrets) (secrets) (secrets)" {
			t.Errorf("a key file prints as %s", printed)
		}
	}
}

func TestBadKeyFiles(t *testing.T) {
	for text, want := range map[string]string{
		"":                                       "holds no secrets",
		"KEY":                                    "not a list of names and values",
		"gak: KEY\nguke: KEY":                    `line 2: the name "guke" is unknown`,
		"KEY: guek":                              "line 1: the name is unknown",
		"guek: KEY\nGUEK: KEY":                   "line 2: guek is already on line 1",
		"guek: KEY0":                             "guek is not an even number of hex digits",
		"guek: KEYé":                             "guek is not an even number of hex digits",
		"guek: KEY00":                            "guek has 17 bytes",
		"guek: [KEY]":                            "not an even number of hex digits",
		"guek: *KEY":                             "not valid YAML",
		"gak: KEY\nguek: 'KEY":                   "not valid YAML",
		"guek: KEY\n---\nguek: KEY":              "more than one YAML document",
		"password: hunter2":                      "the password 1234 is 31323334",
		"password: " + strings.Repeat("KEY", 17): "the limit is 256",
		strings.Repeat("#", 65537):               "at most 64 KiB",
	} {
		_, err := ParseKeyFile([]byte(strings.ReplaceAll(text, "KEY", digitsKey)))
		if said := fmt.Sprint(err, hint.Of(err)); !strings.Contains(said, want) || strings.Contains(said, "101112") || strings.Contains(said, "hunter") {
			t.Errorf("%.40q: %q, want %q and no secret", text, said, want)
		}
	}
}

func TestSaveKeyFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keys.yaml")
	sectest.Check(t, os.WriteFile(path, []byte("# Meter 7\nguek: "+digitsKey+" # factory\npassword: 3132\n"), 0o644))
	f, err := ReadKeyFile(path)
	sectest.Check(t, err)
	stale, fresh := *f, bytes.Repeat([]byte{0xab}, 16)
	saved := func(want string, copies int) []string {
		t.Helper()
		old, _ := filepath.Glob(path + ".old-*")
		if got := string(testenv.ReadFile(t, path)); got != want || len(old) != copies {
			t.Fatalf("with %d copies, the file is\n%s", len(old), got)
		}
		return old
	}

	f.Next.SetKey(GUEK, fresh)
	sectest.Check(t, f.Save(path))
	pending := fmt.Sprintf("# Meter 7\nguek: %q # factory\npassword: \"3132\"\nnext_guek: \"%X\"\n", digitsKey, fresh)
	saved(pending, 0)
	testenv.WantError(t, stale.Save(path), "has changed since it was read")
	testenv.WantError(t, new(KeyFile).Save(path), "holds no secrets")
	testenv.WantError(t, (&KeyFile{Dedicated: fresh}).Save(path), "has changed since it was read")

	f.Secrets.SetKey(GUEK, fresh[1:])
	testenv.WantError(t, f.Save(path), "guek has 15 bytes")
	f.Secrets.SetKey(GUEK, fresh)
	f.Next.SetKey(GUEK, nil)
	restore := durable.SetFault(func(_ durable.Op, name string) error {
		if strings.HasPrefix(name, path+".old-") {
			return errors.New("the disk is full")
		}
		return nil
	})
	err = f.Save(path)
	restore()
	testenv.WantError(t, err, "the disk is full")
	saved(pending, 0)

	sectest.Check(t, f.Save(path))
	old := saved(fmt.Sprintf("# Meter 7\nguek: \"%X\" # factory\npassword: \"3132\"\n", fresh), 1)
	if string(testenv.ReadFile(t, old[0])) != pending {
		t.Error("the copy lacks the replaced key")
	}
	for _, name := range []string{path, old[0]} {
		if info, err := os.Stat(name); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
}

func FuzzKeyFile(f *testing.F) {
	for _, text := range keyFileForms {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := ParseKeyFile(data)
		if err != nil {
			return
		}
		if data, err = file.marshal(); err != nil {
			return // Save refuses, and the file stays
		}
		again, err := ParseKeyFile(data)
		sectest.Check(t, err)
		if again.source = file.source; !reflect.DeepEqual(file, again) {
			t.Errorf("the secrets changed in\n%s", data)
		}
	})
}

func TestSimultaneousSavesLoseNoKey(t *testing.T) {
	for range 10 {
		path := filepath.Join(t.TempDir(), "meter.yaml")
		sectest.Check(t, (&KeyFile{Secrets: Secrets{GUEK: bytes.Repeat([]byte{1}, 16)}}).Save(path))
		var files [2]*KeyFile
		var errs [2]error
		for i := range files {
			var err error
			files[i], err = ReadKeyFile(path)
			sectest.Check(t, err)
			files[i].Next.GUEK = bytes.Repeat([]byte{2 + byte(i)}, 16)
		}
		var saves sync.WaitGroup
		for i, f := range files {
			saves.Go(func() { errs[i] = f.Save(path) })
		}
		saves.Wait()
		winner := slices.Index(errs[:], nil)
		if winner < 0 {
			t.Fatalf("neither save succeeded: %v", errs)
		}
		testenv.WantError(t, errs[1-winner], "has changed since it was read")
		saved, err := ReadKeyFile(path)
		sectest.Check(t, err)
		if !bytes.Equal(saved.Next.GUEK, files[winner].Next.GUEK) {
			t.Fatal("the key of the save that succeeded is not in the file")
		}
	}
}
