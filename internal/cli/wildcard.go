package cli

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
)

// Arguments returns the program's arguments. On Windows, where no shell does
// it, a pattern such as crls\*.crl is replaced by the files that match.
func Arguments() []string {
	if runtime.GOOS != "windows" {
		return os.Args[1:]
	}
	return expand(os.Args[1:])
}

// expand replaces each pattern by its matches. A pattern without a match is kept,
// so that the command's error names it. An argument --flag=VALUE is never expanded.
func expand(args []string) []string {
	all := []string{}
	for _, arg := range args {
		var found []string
		if !strings.HasPrefix(arg, "-") && isPattern(arg) {
			found = matches(arg)
		}
		for _, path := range found {
			if strings.HasPrefix(path, "-") { // a file's name is never a flag
				path = "." + string(filepath.Separator) + path
			}
			all = append(all, path)
		}
		if found == nil {
			all = append(all, arg)
		}
	}
	return all
}

func isPattern(path string) bool {
	return strings.ContainsAny(path[len(filepath.VolumeName(path)):], "*?") // the ? in \\?\C: is not a wildcard
}

var wildcards = strings.NewReplacer(`\*`, ".*", `\?`, ".")

// matches differs from [filepath.Glob] as Windows does: case does not count,
// and brackets are ordinary characters. Like a shell it skips dot files.
func matches(pattern string) (found []string) {
	dir, name := filepath.Split(pattern)
	dirs := []string{dir}
	if isPattern(dir) {
		dirs = matches(dir[:len(dir)-1])
		for i := range dirs {
			dirs[i] += dir[len(dir)-1:]
		}
	}
	wanted, err := regexp.Compile("(?i)^" + wildcards.Replace(regexp.QuoteMeta(name)) + "$")
	if err != nil { // it is not Unicode
		return nil
	}
	for _, dir := range dirs {
		if !isPattern(name) {
			if _, err := os.Stat(dir + name); err == nil {
				found = append(found, dir+name)
			}
			continue
		}
		entries, _ := os.ReadDir(dir + ".") // what cannot be listed has no match
		for _, e := range entries {
			if wanted.MatchString(e.Name()) && (e.Name()[0] != '.' || name[0] == '.') {
				found = append(found, dir+e.Name())
			}
		}
	}
	return found
}
