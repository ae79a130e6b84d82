package main

import (
	"context"
	"crypto/rand"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	amqp "github.com/rabbitmq/amqp091-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/sqlstore/sqlite"
)

// No test may publish on the bus of whoever runs it.
func init() { _ = os.Unsetenv(busVariable) }

func newKafka(t *testing.T, topic string, options ...kfake.Opt) (cluster *kfake.Cluster, host string) {
	cluster, err := kfake.NewCluster(append(options, kfake.NumBrokers(1), kfake.SeedTopics(1, topic))...)
	require.NoError(t, err)
	t.Cleanup(cluster.Close)
	return cluster, cluster.ListenAddrs()[0]
}

// newChannel returns what --bus and --bus-channel take for a channel of the test's own.
func newChannel(t *testing.T, kind string) (address, channel string) {
	variable := "USHER_TEST_" + strings.ToUpper(kind)
	address, channel = os.Getenv(variable), "usher-test-"+rand.Text()
	switch {
	case kind == "kafka":
		_, host := newKafka(t, channel, kfake.EnableSASL(), kfake.Superuser("SCRAM-SHA-256", "app", "se/cret"))
		address = "kafka://app:se%2Fcret@" + host + "?sasl=scram-sha-256"
	case address == "":
		t.Skip(variable + " is not set")
	case kind == "amqp":
		t.Cleanup(func() {
			conn, err := amqp.Dial(address)
			require.NoError(t, err)
			defer conn.Close()
			c, err := conn.Channel()
			require.NoError(t, err)
			require.NoError(t, c.ExchangeDelete(channel, false, false))
		})
	}
	return address, channel
}

// listening returns an engine on a SQLite file that learns of changes only from the bus, once that is live.
func listening(t *testing.T, file, address, channel string) *usher.Engine {
	t.Helper()
	store, err := sqlite.Open(t.Context(), file)
	require.NoError(t, err)
	t.Cleanup(func() { _ = store.Close() })
	connect, err := parseBus(address, channel)
	require.NoError(t, err)
	bus, release, err := connect()
	require.NoError(t, err)
	t.Cleanup(release)
	engine, err := usher.New(store, usher.WithBus(bus), usher.WithCacheTTL(time.Hour))
	require.NoError(t, err)
	t.Cleanup(func() { _ = engine.Close() })
	require.Eventually(t, func() bool { return engine.Stats().Bus.Live }, 30*time.Second, 5*time.Millisecond)
	return engine
}

func TestApplyReachesAnEngineThatDoesNotPoll(t *testing.T) {
	for _, kind := range []string{"redis", "nats", "amqp", "kafka"} {
		t.Run(kind, func(t *testing.T) {
			address, channel := newChannel(t, kind)
			workspace(t)
			exits(t, 0, "apply -f p --db test.db")
			engine := listening(t, "test.db", address, channel)
			allowed := func() bool {
				decision, err := engine.Check(t.Context(), usher.Request{Subject: "ben", Action: "read", Resource: usher.Resource{Type: "post"}})
				return err != nil || decision.Allowed
			}
			require.True(t, allowed())

			write(t, "revoke.yaml", "subjects: [{id: ben}]")
			t.Setenv(busVariable, address)
			prints(t, 0, "apply -f revoke.yaml --db test.db --bus-channel "+channel, "saved 0 roles, 0 policies and 1 subject\n")
			require.Eventually(t, func() bool { return !allowed() && engine.Stats().Bus.Received > 1 }, 30*time.Second, 5*time.Millisecond)
			assert.EqualValues(t, 2, engine.Stats().Bus.Received, "going live, and the change, but not the probe")
			assert.EqualValues(t, 1, engine.Stats().Roles.Loads)

			write(t, "roles.yaml", "roles: [{id: a}, {id: b}]")
			exits(t, 0, "apply -f roles.yaml --db test.db --bus-channel "+channel)
			require.Eventually(t, func() bool { return engine.Stats().Bus.Received == 4 }, 30*time.Second, 5*time.Millisecond, "one for each role")
			assert.Zero(t, engine.Stats().Roles.Size)
		})
	}
}

func TestABadBusIsFoundBeforeAnythingIsSaved(t *testing.T) {
	workspace(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	go func() { // a broker that hangs up
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = conn.Close()
		}
	}()
	cluster, kafka := newKafka(t, "iam.invalidate")
	cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Produce}, Err: kerr.TopicAuthorizationFailed, Count: -1})
	for flags, want := range map[string]string{
		"--bus=":                               "--bus is empty",
		"--bus-channel c":                      "needs --bus",
		"--bus redis://HOST --bus-channel=":    "--bus-channel is empty",
		"--bus HOST":                           "--bus takes",
		"--bus http://u:secret@HOST":           "--bus takes",
		"--bus http://u:secret@HOST --dry-run": "--bus takes",
		"--bus redis://u:1/secret@HOST":        "--bus takes",
		"--bus amqp://u:secret#@HOST":          "--bus takes",
		"--bus nats://u:%secret@HOST":          "--bus takes",
		"--bus nats://u:secret@":               "--bus takes",
		"--bus redis://HOST/secret":            "--bus-channel",
		"--bus nats://HOST/secret":             "--bus-channel",
		"--bus kafka://u:secret@HOST":          "sasl=plain",
		"--bus kafka://HOST?password=secret":   "sasl=plain",
		"--bus redis://u:secret@HOST":          "nothing was saved",
		"--bus rediss://u:secret@HOST":         "nothing was saved",
		"--bus nats://u:secret@HOST":           "nothing was saved",
		"--bus nats://secret@HOST":             "nothing was saved",
		"--bus amqp://u:secret@HOST":           "nothing was saved",
		"--bus amqps://u:secret@HOST":          "nothing was saved",
		"--bus kafka://HOST --bus-channel a:b": `channel "a:b"`,
		"--bus kafka://" + kafka:               "missing right: Write",
	} {
		out, errs := exits(t, 2, "apply -f p --db test.db "+strings.ReplaceAll(flags, "HOST", listener.Addr().String()))
		assert.Contains(t, errs, want, flags)
		assert.NotContains(t, out+errs, "secret", flags)
		assert.NoFileExists(t, "test.db", flags)
	}
}

func TestOnlyWhatIsSavedIsPublished(t *testing.T) {
	workspace(t)
	cluster, host := newKafka(t, "iam.invalidate")
	published := func() int64 { return cluster.PartitionInfo("iam.invalidate", 0).HighWatermark }
	exits(t, 0, "apply -f p --db test.db --dry-run --bus kafka://"+host)
	assert.Zero(t, published())
	fails(t, "apply -f p/people.json --db test.db --bus kafka://"+host, "viewer")
	assert.EqualValues(t, 1, published(), "the probe alone")
}

func TestAFailureAfterTheCommitSaysThatTheDataIsSaved(t *testing.T) {
	workspace(t)
	cluster, host := newKafka(t, "iam.invalidate")
	cluster.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.Produce}, Err: kerr.TopicAuthorizationFailed, Count: -1, When: func(r kmsg.Request) bool {
		return !strings.Contains(string(r.AppendTo(nil)), probe.SubjectID)
	}})
	out, errs := exits(t, 2, "apply -f p --db test.db --bus kafka://"+host)
	assert.Contains(t, out, "saved 2 roles")
	assert.Contains(t, errs, "the data is saved, but the engines were not told")
	prints(t, 0, "who-can read post --db test.db", "ana\nben\n")
}

func TestAnInterruptAfterTheCommitStillPublishes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		bus := &slowBus{}
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		n := announcer{connect: unowned(bus)}
		require.NoError(t, n.around(ctx, usher.Document{}, func(context.Context) error { interrupt(); return nil }))
		assert.Equal(t, []usher.Event{probe, {Kind: usher.EventPolicies}}, bus.published)
	})
}

type slowBus struct {
	usher.Bus
	published []usher.Event
}

func (b *slowBus) Publish(ctx context.Context, event usher.Event) error {
	time.Sleep(grace / 4)
	b.published = append(b.published, event)
	return ctx.Err()
}

func TestTheEventsCoverTheDocument(t *testing.T) {
	role, policy, ana := []usher.Role{{ID: "r"}}, []usher.Policy{{}}, []usher.Subject{{ID: "ana"}}
	assert.Equal(t, []usher.Event{{Kind: usher.EventPolicies}}, changesOf(usher.Document{Policies: policy}))
	assert.Equal(t, []usher.Event{{Kind: usher.EventSubject, SubjectID: "ana"}}, changesOf(usher.Document{Subjects: ana}))
	assert.Equal(t, []usher.Event{{Kind: usher.EventRoles, RoleID: "r"}}, changesOf(usher.Document{Roles: role}))
	assert.Len(t, changesOf(usher.Document{Roles: make([]usher.Role, maxNamedRoles)}), maxNamedRoles)
	assert.Equal(t, []usher.Event{{Kind: usher.EventRoles}}, changesOf(usher.Document{Roles: slices.Repeat(role, maxNamedRoles+1)}))
	for _, d := range []usher.Document{
		{Roles: role, Policies: policy}, {Roles: role, Subjects: ana}, {Policies: policy, Subjects: ana},
		{Subjects: []usher.Subject{{ID: "ana"}, {ID: "ben"}}},
	} {
		assert.Equal(t, []usher.Event{{Kind: usher.EventAll}}, changesOf(d))
	}
}

func TestEachRoleIsPublishedUntilOneFails(t *testing.T) {
	document := usher.Document{Roles: []usher.Role{{ID: "a"}, {ID: "b"}, {ID: "c"}}}
	want := append([]usher.Event{probe}, changesOf(document)...)
	save := func(context.Context) error { return nil }

	bus := &refusingBus{role: "none"}
	require.NoError(t, (&announcer{connect: unowned(bus)}).around(t.Context(), document, save))
	assert.Equal(t, want, bus.published)

	bus = &refusingBus{role: "b"}
	assert.ErrorContains(t, (&announcer{connect: unowned(bus)}).around(t.Context(), document, save), "the engines were not told")
	assert.Equal(t, want[:2], bus.published)
}

// refusingBus takes any event but the one for a role.
type refusingBus struct {
	usher.Bus
	role      string
	published []usher.Event
}

func (b *refusingBus) Publish(_ context.Context, event usher.Event) error {
	if event.RoleID == b.role {
		return assert.AnError
	}
	b.published = append(b.published, event)
	return nil
}
