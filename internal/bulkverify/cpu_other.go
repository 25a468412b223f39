//go:build !amd64 || purego

package bulkverify

// supported is empty, because there are no routines for this build.
var supported []instructionSet
