package repo

import (
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const module = "github.com/dlmsca/dlmsca/"

// layers is the table of docs/architecture.md, top first. A package may import
// its own sub-packages and the layers below it.
var layers = [][]string{
	{"cmd/dlmsca", "cmd/dlmscad"},
	{"remote"},
	{"internal/api"},
	{"personalise", "shipment"},
	{"vault"},
	{"batch"},
	{"dlms"},
	{"ca"},
	{"store"},
	{"templates"},
	{"profiles"},
	{"chain"},
	{"csr", "crl"},
	{"cert"},
	{"keys"},
	{"gostx509"},
	{"systitle"},
	{"internal"},
}

// engineLayers is the order of the packages in ca/internal, top first.
var engineLayers = [][]string{
	{"ca/internal/recovery", "ca/internal/openssl"},
	{"ca/internal/rules", "ca/internal/signing"},
	{"ca/internal/layout"},
	{"ca/internal/hierarchy"},
	{"ca/internal/records", "ca/internal/bulk"},
	{"ca/internal/refusal", "ca/internal/xslices", "ca/internal/ocsp"},
}

// support lists what only tests and benchmarks use. It may import anything,
// and the product must not import it.
var support = []string{
	"cmd/dlmscad/internal/servertest",
	"dlms/internal/recorded",
	"dlms/internal/sectest",
	"internal/repo",
	"internal/test",
	"tools",
}

func within(pkg string, roots ...string) bool {
	return slices.ContainsFunc(roots, func(root string) bool { return pkg == root || strings.HasPrefix(pkg, root+"/") })
}

func layerOf(layers [][]string, pkg string) (depth int, root string) {
	for depth, layer := range layers {
		for _, root := range layer {
			if within(pkg, root) {
				return depth, root
			}
		}
	}
	return -1, ""
}

// forbidden says why a package may not have an import, or returns "".
func forbidden(from, imported string) string {
	to, ours := strings.CutPrefix(imported, module)
	fromDepth, fromRoot := layerOf(layers, from)
	toDepth, toRoot := layerOf(layers, to)
	fromEngineDepth, _ := layerOf(engineLayers, from)
	toEngineDepth, _ := layerOf(engineLayers, to)
	switch {
	case within(from, support...):
	case fromDepth < 0, within(from, "ca/internal") && fromEngineDepth < 0:
		return "it is in no layer"
	case within(to, "github.com/smallstep/certificates", "github.com/prometheus") && fromRoot != "cmd/dlmscad":
		return "server code belongs to cmd/dlmscad"
	case !ours:
	case within(to, support...):
		return "that is for tests"
	case fromRoot == "dlms" && within(to, "ca", "store", "templates"):
		return "the protocol knows nothing of the CA"
	case fromRoot == "ca" && to == "internal/hsm" && from != signingPackage:
		return "only signing reaches a CA's private key"
	case to == "internal/bulkverify" && from != "ca/internal/bulk",
		to == "ca/internal/bulk" && !slices.Contains([]string{"ca", "ca/internal/rules", signingPackage}, from):
		return "the bulk verifier is only for issuing, so that everything else checks it independently"
	case fromEngineDepth >= 0 && toRoot == "ca" && toEngineDepth <= fromEngineDepth:
		return "imports point down the engine's layers only"
	case toRoot != fromRoot && toDepth <= fromDepth:
		return "imports point down the layers only"
	}
	return ""
}

func TestImportsPointDown(t *testing.T) {
	root, files := os.DirFS("../.."), 0
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && (entry.Name() == "testdata" || entry.Name() == ".git") {
			return fs.SkipDir
		}
		if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path.Join("../..", name), nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		files++
		for _, spec := range file.Imports {
			imported, _ := strconv.Unquote(spec.Path.Value)
			if why := forbidden(path.Dir(name), imported); why != "" {
				t.Errorf("%s imports %s: %s", name, imported, why)
			}
		}
		return nil
	})
	if err != nil || files < len(layers) {
		t.Fatalf("read %d files: %v", files, err)
	}
}

func TestTheCheckCatchesWrongImports(t *testing.T) {
	for _, c := range [][3]string{
		{"cert", module + "ca", "point down"},
		{"csr", module + "crl", "point down"},
		{"internal/input", module + "keys", "point down"},
		{"dlms/simulator", module + "ca", "knows nothing"},
		{"ca", module + "internal/test/testenv", "for tests"},
		{"cmd/dlmsca", "github.com/smallstep/certificates/api", "server code"},
		{"chain", module + "internal/bulkverify", "only for issuing"},
		{"ca/internal/recovery", module + "ca/internal/bulk", "only for issuing"},
		{"stray", "fmt", "no layer"},
		{"ca/internal/stray", "fmt", "no layer"},
		{"ca/internal/records", module + "ca/internal/hierarchy", "engine's layers"},
		{"ca/internal/rules", module + "ca/internal/signing", "engine's layers"},
		{"ca/internal/recovery", module + "internal/hsm", "only signing"},
	} {
		if got := forbidden(c[0], c[1]); !strings.Contains(got, c[2]) {
			t.Errorf("%s importing %s: %q", c[0], c[1], got)
		}
	}
}
