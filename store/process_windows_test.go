package store_test

// confine has no jobs here: Windows limits no process's files, and has no modes.
func confine(_, path string) (string, error) { return path, nil }
