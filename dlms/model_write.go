package dlms

import (
	"fmt"
	"slices"
)

// coreSettings are written even if they have their default value, because they
// identify the association.
var coreSettings = []string{"suite", "mechanism", "protection", "client_address", "security_setup", "counter_object"}

// changedSettings returns the sorted names of the settings that differ from those
// of [NewModel] for the same suite.
func (m *Model) changedSettings() []string {
	defaults := NewModel(m.Suite)
	own := m.settings()
	var names []string
	for name, s := range defaults.settings() {
		if own[name].get() != s.get() {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// YAML returns a model file that [Model.Load] reads. It has the settings that
// identify the association, and every other that differs from its default.
func (m *Model) YAML() []byte {
	full := *m
	full.Mechanism = new(Mechanism(m.mechanism()))
	names := slices.Clone(coreSettings)
	for _, name := range full.changedSettings() {
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	settings := full.settings()
	var file []byte
	for _, name := range names {
		file = fmt.Appendf(file, "%s: %s\n", name, settings[name].get())
	}
	return file
}
