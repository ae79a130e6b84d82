// Cluster runs two instances on one SQLite file, and shows a revoke on one reaching the other: by polling the
// file, or with -redis over pub/sub.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/redisbus"
	"github.com/usher-authz/usher/ext/sqlstore/sqlite"
)

func main() {
	url := flag.String("redis", "", "use the Redis at this `URL`, such as redis://localhost:6379, and do not poll")
	flag.Parse()
	if err := run(context.Background(), *url, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, redisURL string, out io.Writer) error {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	dir, err := os.MkdirTemp("", "usher-cluster-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	// This option is all that keeps the instances together.
	together := usher.WithPollInterval(100 * time.Millisecond)
	if redisURL != "" {
		options, err := redis.ParseURL(redisURL)
		if err != nil {
			return errors.New("-redis takes a URL such as redis://localhost:6379")
		}
		client := redis.NewClient(options)
		defer client.Close()
		if err := client.Ping(ctx).Err(); err != nil { // an engine would go on, and keep trying
			return fmt.Errorf("reaching Redis: %w", err)
		}
		together = usher.WithBus(redisbus.New(client, redisbus.WithChannel(filepath.Base(dir))))
	}

	var instances [2]*usher.Engine // each stands for a process, with its own pool and caches
	for i := range instances {
		store, err := sqlite.Open(ctx, filepath.Join(dir, "usher.db"))
		if err != nil {
			return err
		}
		defer store.Close()
		if instances[i], err = usher.New(store, usher.WithCacheTTL(time.Hour), together); err != nil {
			return err
		}
		defer instances[i].Close()
	}
	return show(ctx, instances[0], instances[1], out)
}

func show(ctx context.Context, a, b *usher.Engine, out io.Writer) error {
	err := a.Admin().Apply(ctx, usher.Document{
		Roles:    []usher.Role{{ID: "editor", Permissions: []usher.Permission{{Action: "update", Resource: "post"}}}},
		Subjects: []usher.Subject{{ID: "ana", Assignments: []usher.Assignment{{Role: "editor"}}}},
	})
	if err != nil {
		return err
	}
	request := usher.Request{Subject: "ana", Action: "update", Resource: usher.Resource{Type: "post"}}
	time.Sleep(250 * time.Millisecond) // or news of the set-up could clear B's cache in place of the revoke
	decision, err := b.Check(ctx, request)
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "B: %v, and it may cache that for an hour\n", decision)

	fmt.Fprintln(out, "A: revokes the role")
	if err := a.Admin().RevokeRole(ctx, "ana", "editor"); err != nil {
		return err
	}
	for revoked := time.Now(); ctx.Err() == nil; time.Sleep(100 * time.Microsecond) {
		if decision, err = b.Check(ctx, request); err != nil {
			return err
		} else if !decision.Allowed {
			fmt.Fprintf(out, "B: %v, %v later\n", decision, time.Since(revoked).Round(100*time.Microsecond))
			return nil
		}
	}
	return errors.New("the revoke did not reach B")
}
