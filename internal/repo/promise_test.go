package repo

import (
	"flag"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

var record = flag.Bool("record", false, "add new names to testdata/names.txt")

// names is a set of lines of testdata/names.txt.
type names map[string]bool

// publicNames drops the module's path, and gives an internal type the name of its public alias.
var publicNames = strings.NewReplacer(
	module+"ca/internal/refusal.Cause", "ca.Cause",
	module+"ca/internal/refusal.Error", "ca.Refusal",
	module, "",
)

func (n names) add(words ...string) {
	n[publicNames.Replace(strings.Join(words, " "))] = true
}

func TestNamesOnlyGrow(t *testing.T) {
	const file = "testdata/names.txt"
	now := names{}
	now.addPackages(t)
	for _, program := range []string{"dlmsca", "dlmscad"} {
		now.addCommand(t, programs(t)[program], program, nil, "")
	}
	for _, rule := range slices.Concat(profiles.Rules(), templates.Rules()) {
		now.add("rule", rule.Name)
	}
	for _, name := range templates.Names() {
		now.add("template", name)
	}
	old, err := os.ReadFile(file)
	if !*record || !os.IsNotExist(err) {
		storetest.Must(t, err)
	}
	kept := names{}
	for line := range strings.Lines(string(old)) {
		line = strings.TrimSpace(line)
		kept[line] = true
		if !now[line] {
			t.Errorf("promised, but gone or changed: %s", line)
		}
	}
	for line := range now {
		if !kept[line] && !*record {
			t.Errorf("new: %s (to keep it for ever: go test ./internal/repo -run Names -record)", line)
		}
		kept[line] = true
	}
	if *record {
		storetest.Must(t, os.WriteFile(file, []byte(strings.Join(slices.Sorted(maps.Keys(kept)), "\n")+"\n"), 0o600))
	}
}

var flagLine = regexp.MustCompile(`(?m)^ {2,6}(?:(-\w), )?(--[\w-]+)`)

func (n names) addCommand(t *testing.T, path, name string, args []string, parentHelp string) {
	help := output(t, "", path, slices.Concat(args, []string{"--help"})...)
	if help == parentHelp {
		return // an argument's value, not a command
	}
	n.add("command", name)
	_, flags, _ := strings.Cut(help, "Flags:\n")
	for _, match := range flagLine.FindAllStringSubmatch(flags, -1) {
		n.add("flag", name, match[2])
		if match[1] != "" {
			n.add("flag", name, match[2], match[1])
		}
	}
	for line := range strings.Lines(output(t, "", path, slices.Concat([]string{"__complete"}, args, []string{""})...)) {
		if word, _, ok := strings.Cut(line, "\t"); ok && word != "help" && word[0] != '-' {
			n.addCommand(t, path, name+" "+word, append(slices.Clone(args), word), help)
		}
	}
}

func (n names) addPackages(t *testing.T) {
	exports := map[string]string{}
	for line := range strings.Lines(output(t, "../..", "go", "list", "-buildvcs=false", "-export", "-f", "{{.ImportPath}} {{.Export}}", "./...")) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for path := range exports {
		dir := strings.TrimPrefix(path, module)
		if !strings.Contains(filepath.Base(dir), "test") && !within(dir, "tools") {
			n.addSources(t, dir)
		}
		if strings.Contains(dir, "internal") || strings.HasPrefix(dir, "cmd/") {
			continue
		}
		pkg, err := imports.Import(path)
		storetest.Must(t, err)
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				n.addObject(path+"."+name, pkg.Scope().Lookup(name))
			}
		}
	}
}

// describe leaves out the names of parameters, which no caller depends on.
func describe(typ types.Type) string {
	sig, ok := typ.(*types.Signature)
	if !ok {
		return typ.String()
	}
	bare := func(tuple *types.Tuple) *types.Tuple {
		var list []*types.Var
		for v := range tuple.Variables() {
			list = append(list, types.NewParam(0, nil, "", v.Type()))
		}
		return types.NewTuple(list...)
	}
	return types.NewSignatureType(nil, nil, nil, bare(sig.Params()), bare(sig.Results()), sig.Variadic()).String()
}

func (n names) addObject(name string, object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		n.add("go", name, object.Type().String(), "=", object.Val().ExactString())
	case *types.TypeName:
		if fields, ok := object.Type().Underlying().(*types.Struct); ok {
			n.add("go", name, "struct")
			for field := range fields.Fields() {
				if field.Exported() {
					n.add("go", name+"."+field.Name(), describe(field.Type()))
				}
			}
		} else {
			n.add("go", name, "type", describe(object.Type().Underlying()))
		}
		for method := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
			if method.Obj().Exported() {
				n.add("go", name+"."+method.Obj().Name(), describe(method.Type()))
			}
		}
	default:
		n.add("go", name, describe(object.Type()))
	}
}
