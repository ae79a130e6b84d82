package redisbus_test

import (
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/bustest"
	"github.com/usher-authz/usher/ext/redisbus"
)

func TestConformance(t *testing.T) { bustest.Run(t, brokers.Redis) }

func TestBadSetUpIsAnError(t *testing.T) {
	bustest.Refuses(t, redisbus.New(nil), "client is nil")
	bustest.Refuses(t, redisbus.New((*redis.Client)(nil)), "client is nil")
	bustest.Refuses(t, redisbus.New(new(redis.Client), redisbus.WithChannel("")), "channel is empty")
}
