package repo

import (
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/storetest"
)

var (
	tagged  = regexp.MustCompile(`\b(json|yaml):"(\w+)`)
	scope   = regexp.MustCompile(`^(?:type|func) (?:\([^)]*\) )?(\w+)`)
	route   = regexp.MustCompile(`mux\.Handle(?:Func)?\(("[A-Z]+ [^,]*),`)
	apiRow  = regexp.MustCompile(`^(?:  (/\S+)|    (get|post|put|delete)):$`)
	columns = regexp.MustCompile(`^var report(?:Columns|Header) = \[\]string\{(.*)\}`)
)

// literals find the names that neither a type nor a help text shows, each in
// the files whose path begins so.
var literals = []struct {
	kind, files string
	pattern     *regexp.Regexp
}{
	{"template-key", "templates/settings.go", regexp.MustCompile(`^\t\{"([a-z_.]+)",`)},
	{"model-key", "dlms/model_text.go", regexp.MustCompile(`^\t\t"([a-z_]+)": `)},
	{"secret", "dlms/keyfile.go", regexp.MustCompile(`^\t\t\{"([a-z_]+)", &`)},
	{"metric", "cmd/dlmscad/", regexp.MustCompile(`"(dlmscad_\w+)"`)},
	{"variable", "", regexp.MustCompile(`"(DLMSCA_\w+)"`)},
	{"route-part", "cmd/dlmscad/", regexp.MustCompile(`^\t(\w+Path += .*)|^\tfor _, (base := range .*) \{`)},
	{"route-part", "internal/api/wire/", regexp.MustCompile(`^const (Base = .*)`)},
}

// addSources adds field names and routes, each under the declaration that holds it.
func (n names) addSources(t *testing.T, dir string) {
	entries, err := os.ReadDir(filepath.Join("../..", dir))
	storetest.Must(t, err)
	for _, entry := range entries {
		name := entry.Name()
		if name != "openapi.yaml" && (!strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go")) {
			continue
		}
		text, err := os.ReadFile(filepath.Join("../..", dir, name))
		storetest.Must(t, err)
		within := ""
		for line := range strings.Lines(string(text)) {
			line = strings.TrimRight(line, "\r\n")
			if m := scope.FindStringSubmatch(line); m != nil {
				within = m[1]
			}
			if m := apiRow.FindStringSubmatch(line); m != nil && m[1] != "" {
				within = m[1]
			} else if m != nil {
				n.add("api", strings.ToUpper(m[2]), within)
			}
			for _, m := range tagged.FindAllStringSubmatch(line, -1) {
				n.add(m[1], dir+"."+within, m[2])
			}
			n.addLiterals(path.Join(dir, name), line)
		}
	}
}

func (n names) addLiterals(file, line string) {
	dir := path.Base(path.Dir(file))
	for _, m := range route.FindAllStringSubmatch(line, -1) {
		n.add("route", dir, strings.ReplaceAll(m[1], `"`, ""))
	}
	if m := columns.FindStringSubmatch(line); m != nil {
		for i, column := range strings.Split(m[1], ", ") { // scripts count columns, so the place is kept too
			n.add("column", dir, strconv.Itoa(i+1), strings.Trim(column, `"`))
		}
	}
	for _, literal := range literals {
		if !strings.HasPrefix(file, literal.files) {
			continue
		}
		for _, m := range literal.pattern.FindAllStringSubmatch(line, -1) {
			n.add(literal.kind, strings.Join(strings.Fields(strings.Join(m[1:], "")), " "))
		}
	}
}
