// Service is a small multi-tenant documents API that usher protects. Its README walks through it with curl.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/policyfile"
	"github.com/usher-authz/usher/ext/redisbus"
	"github.com/usher-authz/usher/ext/usherprom"
	"github.com/usher-authz/usher/usheraudit"
)

type config struct {
	addr, sqlite, postgres, redis, channel, secret string
	poll                                           time.Duration
}

func main() {
	c := config{secret: os.Getenv("WEBHOOK_SECRET")}
	flag.StringVar(&c.addr, "addr", "127.0.0.1:8080", "the loopback `address` to listen on")
	flag.StringVar(&c.sqlite, "db", "usher-service.db", "the SQLite `file`; delete it to start again")
	flag.StringVar(&c.postgres, "postgres", "", "use the PostgreSQL at this `URL` in place of SQLite")
	flag.StringVar(&c.redis, "redis", "", "tell other instances of each change through the Redis at this `URL`")
	flag.StringVar(&c.channel, "channel", "iam:invalidate", "the Redis `channel`")
	flag.DurationVar(&c.poll, "poll", time.Second, "how often to ask the database what has changed; 0 for never")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	logger := slog.New(withCaller{slog.NewTextHandler(os.Stderr, nil)})
	if err := run(ctx, c, logger); err != nil {
		logger.Error("failed", "error", err)
		os.Exit(1)
	}
}

// run serves until ctx ends. Things close in reverse: the server, the engine, and then what the engine uses.
func run(ctx context.Context, c config, logger *slog.Logger) (err error) {
	listener, err := net.Listen("tcp", c.addr)
	if err != nil {
		return err
	}
	defer listener.Close()
	if !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
		return fmt.Errorf("%s is not on loopback, and this example believes any client about who it is", c.addr)
	}
	db, err := openDatabase(ctx, c)
	if err != nil {
		return err
	}
	defer db.Close()

	schema, err := policyfile.LoadSchema(files, "schema.yaml")
	if err != nil {
		return err
	}
	metrics := usherprom.New()
	options := []usher.Option{
		usher.WithSchema(schema), usher.WithScopeSeparator("/"), usher.WithLogger(logger),
		usher.WithHooks(metrics.Hooks()), usher.WithHooks(usheraudit.Hooks(logger)),
	}
	if c.poll != 0 {
		options = append(options, usher.WithPollInterval(c.poll))
	}
	if c.redis != "" {
		settings, err := redis.ParseURL(c.redis)
		if err != nil {
			return errors.New("-redis takes a URL such as redis://localhost:6379")
		}
		client := redis.NewClient(settings)
		defer client.Close()
		options = append(options, usher.WithBus(redisbus.New(client, redisbus.WithChannel(c.channel))))
	}
	engine, err := usher.New(db.store, options...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, engine.Close()) }()
	if err := db.prepare(ctx, engine); err != nil {
		return err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics.Collector(engine))

	s := &service{engine: engine, db: db, logger: logger, secret: []byte(c.secret)}
	logger.Info("listening", "url", "http://"+listener.Addr().String())
	return serve(ctx, listener, s.routes(registry))
}

// serve lets the requests under way finish when ctx ends.
func serve(ctx context.Context, listener net.Listener, handler http.Handler) error {
	server := &http.Server{Handler: http.MaxBytesHandler(handler, 1<<20), ReadTimeout: 10 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 15*time.Second)
	defer cancel()
	return server.Shutdown(ctx)
}
