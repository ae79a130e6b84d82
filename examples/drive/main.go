// Drive is a small file-sharing service with tenants, teams and folders. Its README walks through it with curl.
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
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "the loopback `address` to listen on")
	file := flag.String("db", "usher-drive.db", "the SQLite `file`; delete it to start again")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	if err := run(ctx, *addr, *file); err != nil {
		slog.Error("failed", "error", err)
		os.Exit(1)
	}
}

// run serves until ctx ends, and then lets the requests under way finish.
func run(ctx context.Context, addr, file string) (err error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	defer listener.Close()
	if !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
		return fmt.Errorf("%s is not on loopback, and this example believes any client about who it is", addr)
	}
	d, err := open(ctx, file)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.close()) }()

	server := &http.Server{Handler: d.routes(), ReadTimeout: 10 * time.Second, WriteTimeout: 20 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	slog.Info("listening", "url", "http://"+listener.Addr().String())
	for {
		select {
		case <-time.After(time.Hour):
			// A share that has ended allows nothing. This only frees its row.
			if _, err := d.engine.Admin().PurgeEnded(ctx); err != nil {
				slog.Error("purging failed", "error", err)
			}
		case err := <-failed:
			return err
		case <-ctx.Done():
			return server.Shutdown(context.WithoutCancel(ctx))
		}
	}
}
