package postgres_test

import (
	"fmt"

	"github.com/dlmsca/dlmsca/store"
	_ "github.com/dlmsca/dlmsca/store/postgres"
)

// With this package imported, store.Open and the other functions that take a
// location accept a database's URL. Whatever they report leaves its password out.
func Example() {
	fmt.Println(store.Name("postgres://ca:secret@db.example/pki?sslmode=verify-full"))
	// Output: postgres://ca@db.example/pki?sslmode=verify-full
}
