// Package repo holds the tests of the repository as a whole, such as the order
// of its imports.
package repo
