package repo

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
)

const signingPackage = "ca/internal/signing"

// TestOnlySigningReachesPrivateKeys holds two things. No other package of the
// engine names anything in package keys that makes, reads or holds a private key.
// And signing exports nothing through which one could be had.
func TestOnlySigningReachesPrivateKeys(t *testing.T) {
	private := privateKeyNames(t)
	if !slices.Contains(private, "Generate") {
		t.Fatalf("keys.Generate is not among %v", private)
	}
	for name, file := range parseTree(t, "ca") {
		if path.Dir(name) == signingPackage {
			ast.FileExports(file)
		}
		ast.Inspect(file, func(node ast.Node) bool {
			switch node := node.(type) {
			case *ast.BlockStmt:
				return path.Dir(name) != signingPackage
			case *ast.SelectorExpr:
				pkg, ok := node.X.(*ast.Ident)
				if ok && pkg.Name == "keys" && slices.Contains(private, node.Sel.Name) {
					t.Errorf("%s uses or exports keys.%s", name, node.Sel.Name)
				}
			}
			return true
		})
	}
}

// privateKeyNames returns the type PrivateKey, and the functions of package keys that return one.
func privateKeyNames(t *testing.T) []string {
	found := []string{"PrivateKey"}
	for _, file := range parseTree(t, "keys") {
		for _, declaration := range file.Decls {
			function, ok := declaration.(*ast.FuncDecl)
			if !ok || function.Type.Results == nil {
				continue
			}
			ast.Inspect(function.Type.Results, func(node ast.Node) bool {
				if name, ok := node.(*ast.Ident); ok && name.Name == "PrivateKey" {
					found = append(found, function.Name.Name)
				}
				return true
			})
		}
	}
	return found
}

// parseTree parses the Go files in and below dir, without the tests.
func parseTree(t *testing.T, dir string) map[string]*ast.File {
	files := map[string]*ast.File{}
	err := fs.WalkDir(os.DirFS("../.."), dir, func(name string, _ fs.DirEntry, err error) error {
		if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		files[name], err = parser.ParseFile(token.NewFileSet(), path.Join("../..", name), nil, 0)
		return err
	})
	if err != nil || len(files) == 0 {
		t.Fatalf("read %d files in %s: %v", len(files), dir, err)
	}
	return files
}
