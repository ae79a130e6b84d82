package redisbus

import (
	"context"

	"github.com/redis/go-redis/v9"

	"github.com/usher-authz/usher/ext/internal/detach"
	"github.com/usher-authz/usher/ext/internal/hearing"
)

func (b *Bus) send(ctx context.Context, message []byte) error {
	return b.sendThrough(ctx, b.client, message)
}

func (b *Bus) sendThrough(ctx context.Context, client redis.UniversalClient, message []byte) error {
	return naming("PUBLISH", detach.Call(ctx, func() error { return client.Publish(ctx, b.channel, message).Err() }))
}

func (b *Bus) probe(ctx context.Context, message []byte) error {
	if b.detour == nil {
		return b.send(ctx, message)
	}
	client, err := b.detour.pick(ctx, string(message))
	if err != nil {
		return err
	}
	return b.sendThrough(ctx, client, message)
}

// refused reports whether an ACL forbids the command or the channel, or the command has been renamed away.
func refused(err error) bool {
	return err != nil && (redis.HasErrorPrefix(err, "NOPERM") || redis.HasErrorPrefix(err, "unknown command"))
}

func naming(command string, err error) error {
	if refused(err) || redis.HasErrorPrefix(err, "READONLY") {
		return &hearing.Refusal{Right: command, Err: err}
	}
	return err
}
