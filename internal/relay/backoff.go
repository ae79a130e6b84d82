package relay

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"
)

const (
	leastPause = 20 * time.Millisecond
	mostPause  = 2 * time.Second
)

// backOff is the last pause between tries, or 0 if the last try worked.
type backOff time.Duration

func (b *backOff) wait(ctx context.Context) {
	*b = backOff(min(max(2*time.Duration(*b), leastPause), mostPause))
	select {
	case <-time.After(time.Duration(*b/2 + rand.N(*b/2))): // so that a fleet does not come back as one
	case <-ctx.Done():
	}
}

// level makes the first failure in a row a warning, and keeps the rest from flooding the log.
func (b backOff) level() slog.Level {
	if b == 0 {
		return slog.LevelWarn
	}
	return slog.LevelDebug
}
