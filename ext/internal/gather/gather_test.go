package gather

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const latency = 25 * time.Millisecond

type row struct {
	key     string
	version int64
}

// database has one row for each key but "none". A query sees the version of the moment when it begins.
type database struct {
	Reader[row]
	version atomic.Int64
	during  func(ctx context.Context, keys []string) error

	mu      sync.Mutex
	queries []string
}

func newDatabase(gate *Gate) *database {
	d := new(database)
	d.Reader = Reader[row]{Gate: gate, Query: d.query, Key: func(r *row) string { return r.key }}
	return d
}

func places(n int) *Gate { return NewGate(func() int { return n }) }

func (d *database) query(ctx context.Context, keys []string) (rows []row, err error) {
	d.mu.Lock()
	d.queries = append(d.queries, strings.Join(keys, " "))
	d.mu.Unlock()
	for _, key := range keys {
		if key != "none" {
			rows = append(rows, row{key, d.version.Load()})
		}
	}
	select {
	case <-time.After(latency):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if d.during != nil {
		err = d.during(ctx, keys)
	}
	return rows, err
}

func (d *database) sent() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.queries)
}

// start returns once the read is in flight or waits. Its result waits for the read's.
func (d *database) start(ctx context.Context, keys ...string) func() ([]row, error) {
	var rows []row
	var err error
	var wg sync.WaitGroup
	wg.Go(func() { rows, err = d.Read(ctx, keys...) })
	synctest.Wait()
	return func() ([]row, error) { wg.Wait(); return rows, err }
}

func gets(t *testing.T, result func() ([]row, error), want ...row) {
	t.Helper()
	rows, err := result()
	require.NoError(t, err)
	assert.Equal(t, want, rows)
}

func failure(result func() ([]row, error)) error {
	_, err := result()
	return err
}

func TestLoneReadIsNotDelayed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, began := newDatabase(places(1)), time.Now()
		gets(t, d.start(t.Context(), "a"), row{key: "a"})
		gets(t, d.start(t.Context(), "b"), row{key: "b"})
		assert.Equal(t, 2*latency, time.Since(began))
	})
}

func TestThoseWhoWaitShareOneReadAndGetTheirOwnRows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, ctx := newDatabase(places(2)), t.Context()
		d.start(ctx, "1")
		d.start(ctx, "2")
		a, ab, none := d.start(ctx, "a"), d.start(ctx, "b", "a"), d.start(ctx, "none")
		rows, err := a()
		require.NoError(t, err)
		require.Equal(t, []row{{key: "a"}}, rows)
		rows[0].key = "changed"
		gets(t, ab, row{key: "b"}, row{key: "a"})
		gets(t, none)
		assert.Equal(t, []string{"1", "2", "a b none"}, d.sent())
	})
}

func TestNobodyJoinsAReadThatHasBegun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDatabase(places(1))
		previous := d.start(t.Context(), "a")
		for version := range int64(3) { // the first is sent at once, and the others after waiting
			d.version.Add(1)
			next := d.start(t.Context(), "a")
			gets(t, previous, row{"a", version})
			synctest.Wait()
			previous = next
		}
		gets(t, previous, row{"a", 3})
	})
}

func TestCrowdStaysWithinThePlacesAndTheLimitOfKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, began := places(4), time.Now()
		readers := []*database{newDatabase(gate), newDatabase(gate)}
		var wg sync.WaitGroup
		for i := range 4 + 8*MaxKeys {
			wg.Go(func() {
				key := fmt.Sprint(i%2, "-", i)
				rows, err := readers[i%2].Read(t.Context(), key)
				assert.NoError(t, err)
				assert.Equal(t, []row{{key: key}}, rows)
			})
			if i < 4 {
				synctest.Wait()
			}
		}
		wg.Wait()
		assert.Equal(t, 3*latency, time.Since(began), "four alone, and then twice four full reads")
		for i, d := range readers {
			assert.Len(t, d.sent(), 6)
			assert.NotContains(t, strings.Join(d.sent(), " "), fmt.Sprint(1-i, "-"), "a key of the other reader")
		}
	})
}

func TestHugeKeyIsReadAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, ctx, huge := newDatabase(places(1)), t.Context(), strings.Repeat("x", maxBytes+1)
		for _, key := range []string{"first", "a", huge, "b"} {
			d.start(ctx, key)
		}
		gets(t, d.start(ctx, "c"), row{key: "c"})
		assert.True(t, slices.Equal([]string{"first", "a", huge, "b c"}, d.sent()))
	})
}

func TestCallerThatLeavesFailsAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDatabase(places(1))
		within := func(limit time.Duration) context.Context {
			ctx, cancel := context.WithTimeout(t.Context(), limit)
			t.Cleanup(cancel)
			return ctx
		}
		d.start(t.Context(), "first")
		early, late := d.start(within(latency/2), "early"), d.start(within(latency*3/2), "late")
		stays := d.start(t.Context(), "stays")
		require.ErrorIs(t, failure(early), context.DeadlineExceeded)
		require.ErrorIs(t, failure(late), context.DeadlineExceeded)
		gets(t, stays, row{key: "stays"})
		assert.Equal(t, []string{"first", "late stays"}, d.sent())
	})
}

func TestReadEndsWhenItsLastCallerLeaves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDatabase(places(1))
		ctx, cancel := context.WithCancel(t.Context())
		first := d.start(t.Context(), "first")
		d.start(ctx, "a")
		d.start(ctx, "b")
		gets(t, first, row{key: "first"})
		next := d.start(t.Context(), "next")
		cancel()
		synctest.Wait()
		assert.Equal(t, []string{"first", "a b", "next"}, d.sent())
		gets(t, next, row{key: "next"})
	})
}

func TestReadThatHangsLosesItsPlaceOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d, ctx, began, wake := newDatabase(places(1)), t.Context(), time.Now(), make(chan struct{})
		d.during = func(_ context.Context, keys []string) error {
			if keys[0] == "hangs" {
				<-wake
			}
			return nil
		}
		alone, queued := d.start(ctx, "hangs"), d.start(ctx, "hangs")
		time.Sleep(patience + latency)
		gets(t, d.start(ctx, "a"), row{key: "a"})
		assert.Equal(t, 2*patience+latency, time.Since(began))

		close(wake)
		gets(t, alone, row{key: "hangs"})
		gets(t, queued, row{key: "hangs"})
		synctest.Wait()
		d.start(ctx, "b")
		d.start(ctx, "c")
		gets(t, d.start(ctx, "d"), row{key: "d"})
		assert.Equal(t, []string{"b", "c d"}, d.sent()[3:], "there is still one place")
	})
}

func TestOnlyAReadForOneCallerHasItsValues(t *testing.T) {
	type name struct{}
	synctest.Test(t, func(t *testing.T) {
		d := newDatabase(places(1))
		var seen []any
		d.during = func(ctx context.Context, _ []string) error { seen = append(seen, ctx.Value(name{})); return nil }
		start := func(key string) func() ([]row, error) {
			return d.start(context.WithValue(t.Context(), name{}, key), key)
		}
		lone, queued := start("lone"), start("queued")
		require.NoError(t, failure(lone))
		start("a")
		require.NoError(t, errors.Join(failure(start("b")), failure(queued)))
		assert.Equal(t, []any{"lone", "queued", nil}, seen)
	})
}

// crowd makes callers of the keys "0", "1" and so on share a read, and returns their errors.
func (d *database) crowd(t *testing.T, n int) (failures []error) {
	d.start(t.Context(), "first")
	var results []func() ([]row, error)
	for i := range n {
		results = append(results, d.start(t.Context(), fmt.Sprint(i)))
	}
	for _, result := range results {
		failures = append(failures, failure(result))
	}
	return failures
}

var errBroken = errors.New("broken")

func TestRowThatFailsTheQueryFailsOnlyItsCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDatabase(places(1))
		d.during = func(_ context.Context, keys []string) error {
			if slices.Contains(keys, "1") || slices.Contains(keys, "4") {
				return errBroken
			}
			return nil
		}
		assert.Equal(t, []error{nil, errBroken, nil, nil, errBroken, nil}, d.crowd(t, 6))
	})
}

func TestDatabaseThatIsDownIsNotAskedForEachCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDatabase(places(1))
		d.during = func(context.Context, []string) error { return errBroken }
		assert.Equal(t, slices.Repeat([]error{errBroken}, 4), d.crowd(t, 4))
		assert.Equal(t, []string{"first", "0 1 2 3", ""}, d.sent())
	})
}

func TestQueryThatDoesNotReturnFailsThoseStillWaitingAndFreesItsPlace(t *testing.T) {
	for message, end := range map[string]func(){"panicked: in the driver": func() { panic("in the driver") }, "ended its goroutine": runtime.Goexit} {
		synctest.Test(t, func(t *testing.T) {
			d, began := newDatabase(places(1)), time.Now()
			d.during = func(_ context.Context, keys []string) error {
				if len(keys) > 1 {
					return errBroken
				} else if slices.Contains(keys, "1") {
					end()
				}
				return nil
			}
			failures := d.crowd(t, 2)
			require.NoError(t, failures[0])
			require.ErrorContains(t, failures[1], message)
			gets(t, d.start(t.Context(), "a"), row{key: "a"})
			assert.Less(t, time.Since(began), patience)
		})
	}
}
