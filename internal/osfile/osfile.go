// Package osfile covers the ways in which files on Windows differ from others.
package osfile

import (
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// IsFile reports whether a file holds content of its own, unlike a folder, a
// pipe or a device. Use it in place of [fs.FileMode.IsRegular], which is false
// for a file that OneDrive or a similar service keeps.
func IsFile(info fs.FileInfo) bool { return info.Mode().Type()&^fs.ModeIrregular == 0 }

// IsClutter matches hidden files, and what Windows and macOS leave in folders.
func IsClutter(name string) bool {
	return strings.HasPrefix(name, ".") && name != "." && name != ".." || strings.HasPrefix(name, "~$") || name == "__MACOSX" ||
		strings.EqualFold(name, "Thumbs.db") || strings.EqualFold(name, "desktop.ini")
}

// deviceName matches the names that Windows reserves for devices. Before Windows 11
// an extension makes no difference: nul.key is NUL.
var deviceName = regexp.MustCompile(`(?i)^(con|conin\$|conout\$|prn|aux|nul|(com|lpt)[0-9¹²³]) *(\.|$)`)

// checkWindowsName refuses one element of a path, if Windows would reject it,
// or would write to something other than a file of exactly that name.
func checkWindowsName(name string) error {
	switch i := strings.IndexFunc(name, func(r rune) bool { return r < ' ' || strings.ContainsRune(`<>:"|?*`, r) }); {
	case i >= 0 && name[i] == '"':
		return hint.With(errors.New("a name on Windows cannot hold a quote"), `a \ before a closing quote makes the quote a part of the name: leave that \ out`)
	case i >= 0: // a colon would name a hidden stream of another file
		return hint.With(fmt.Errorf("a name on Windows cannot hold %q", name[i]), `choose one without < > : " | ? *`)
	case deviceName.MatchString(name):
		return hint.With(fmt.Errorf("on Windows, %s names a device", name), "choose another name")
	case name != "." && name != ".." && strings.TrimRight(name, ". ") != name:
		return hint.With(errors.New("a name on Windows cannot end in a dot or a space"), "leave that out")
	}
	return nil
}
