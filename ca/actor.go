package ca

import (
	"context"
	"os/user"
	"sync"
)

type actorKey struct{}

// WithActor sets the name under which the store's log records the calls that get
// the context. The default is the user who runs the program.
func WithActor(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, actorKey{}, name)
}

func actorOf(ctx context.Context) string {
	if name, _ := ctx.Value(actorKey{}).(string); name != "" {
		return name
	}
	return localUser()
}

var localUser = sync.OnceValue(func() string {
	if u, err := user.Current(); err == nil && u.Username != "" {
		return u.Username
	}
	return "local"
})
