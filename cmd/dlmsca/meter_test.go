package main

import (
	"bytes"
	"encoding/csv"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/scripttest"
)

// TestMeterScripts runs testdata/meter. Those scripts have more commands:
//
//	listening LIST  wait for the --list of a simulator that is starting, and
//	                set $METER to the address of its first meter
//	appendline FILE TEXT
func TestMeterScripts(t *testing.T) {
	params := scripttest.Params(t, filepath.Join("testdata", "meter"))
	setup := params.Setup
	params.Setup = func(env *testscript.Env) error {
		env.Setenv("DLMSCA_COUNTERS", filepath.Join(env.WorkDir, "counters"))
		return setup(env)
	}
	params.Cmds["listening"] = func(ts *testscript.TestScript, _ bool, args []string) {
		list, err := os.ReadFile(ts.MkAbs(args[0]))
		for end := time.Now().Add(time.Minute); err != nil && time.Now().Before(end); list, err = os.ReadFile(ts.MkAbs(args[0])) {
			time.Sleep(10 * time.Millisecond)
		}
		ts.Check(err)
		rows, err := csv.NewReader(bytes.NewReader(list)).ReadAll()
		ts.Check(err)
		ts.Setenv("METER", rows[1][0])
	}
	params.Cmds["appendline"] = func(ts *testscript.TestScript, _ bool, args []string) {
		ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(ts.ReadFile(args[0])+args[1]+"\n"), 0o600))
	}
	testscript.Run(t, params)
}

// TestModelTable holds the help and the manual to the settings that exist.
func TestModelTable(t *testing.T) {
	var file bytes.Buffer
	if status := run(t.Context(), []string{"meter", "model"}, nil, &file, &file); status != 0 {
		t.Fatal(file.String())
	}
	m := dlms.Model{Suite: dlms.Suite1}
	if err := m.Load(file.Bytes()); err != nil || !reflect.DeepEqual(m, dlms.NewModel(dlms.Suite1)) {
		t.Errorf("the printed model is %+v, %v", m, err)
	}
	manual, err := os.ReadFile(filepath.Join("..", "..", "docs", "meters.md"))
	if err != nil {
		t.Fatal(err)
	}
	names := strings.Split(strings.TrimPrefix(hint.Of(m.Set("?", "")), "the settings are "), ", ")
	if len(names) != len(modelSettings) {
		t.Errorf("there are %d settings and %d flags", len(names), len(modelSettings))
	}
	for _, s := range modelSettings {
		if row := "| `" + s.name + "` | " + s.byDefault; !bytes.Contains(manual, []byte(row)) || !slices.Contains(names, s.name) {
			t.Errorf("%q is not in docs/meters.md, or is no setting", row)
		}
	}
}
