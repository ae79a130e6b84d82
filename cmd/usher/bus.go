package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/amqpbus"
	"github.com/usher-authz/usher/ext/kafkabus"
	"github.com/usher-authz/usher/ext/natsbus"
	"github.com/usher-authz/usher/ext/redisbus"
)

const busVariable = "USHER_BUS"

// It repeats nothing of the address: in one that cannot be read, any part may be the password.
var errBusAddress = errors.New("--bus takes redis://, rediss://, nats://, amqp://, amqps:// or kafka://, then [user:password@]host[:port], " +
	`with any of "@/?#%" in the password percent-encoded`)

// probe is the message that buses prove their path with. Engines pass over it.
var probe = usher.Event{Kind: usher.EventSubject, SubjectID: "usher:probe", Origin: "probe:apply"}

func init() { logging.Disable() } // go-redis would print each error that it also returns

// announcer tells running engines of what a command writes.
type announcer struct {
	address, channel string
	connect          connector // nil without a bus
}

// connector makes a bus for one publish. Its connection would be idle throughout a long transaction.
type connector func() (bus usher.Bus, release func(), err error)

// addTo gives the command its flags, and has them checked before it runs.
func (n *announcer) addTo(c *cobra.Command) {
	c.Flags().StringVar(&n.address, "bus", "", "tell the engines on the redis://, nats://, amqp:// or kafka:// `URL`; the default is $"+busVariable)
	c.Flags().StringVar(&n.channel, "bus-channel", "", "the `NAME` that your service gives WithChannel")
	c.PreRunE = func(c *cobra.Command, _ []string) (err error) {
		for name, value := range map[string]string{"bus": n.address, "bus-channel": n.channel} {
			if c.Flags().Changed(name) && value == "" { // an unset variable must not leave engines untold
				return fmt.Errorf("--%s is empty", name)
			}
		}
		if address := cmp.Or(n.address, os.Getenv(busVariable)); address != "" {
			n.connect, err = parseBus(address, n.channel)
		} else if n.channel != "" {
			err = errors.New("--bus-channel needs --bus")
		}
		return err
	}
}

// around is announcing for a document that is saved.
func (n *announcer) around(ctx context.Context, d usher.Document, save func(context.Context) error) error {
	return n.announcing(ctx, changesOf(d), save)
}

// announcing calls save once the broker has taken a probe, and then publishes the events.
func (n *announcer) announcing(ctx context.Context, events []usher.Event, save func(context.Context) error) error {
	if n.connect == nil {
		return save(ctx)
	}
	if err := n.publish(ctx, probe); err != nil {
		return fmt.Errorf("nothing was saved, since the bus does not work: %w", err)
	}
	if err := save(ctx); err != nil {
		return err
	}
	// An interrupt leaves time to publish, and then to say how that went.
	telling, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(grace/2, cancel) })()
	if err := n.publish(telling, events...); err != nil {
		return fmt.Errorf("the data is saved, but the engines were not told: run the command again, or they see it when they poll or their TTL ends: %w", err)
	}
	return nil
}

func (n *announcer) publish(ctx context.Context, events ...usher.Event) error {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	result := make(chan error, 1)
	go func() { // NATS connects without a context
		bus, release, err := n.connect()
		if err == nil {
			for i := 0; i < len(events) && err == nil; i++ {
				err = bus.Publish(ctx, events[i])
			}
			release()
		}
		result <- err
	}()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return fmt.Errorf("no answer from the broker: %w", ctx.Err())
	}
}

// maxNamedRoles bounds the events of one apply. Some buses connect anew for each.
const maxNamedRoles = 20

// changesOf returns the events that cover a document. One of several kinds gets a single event, so that no engine learns
// of a grant before it learns of the deny that came with it.
func changesOf(d usher.Document) (events []usher.Event) {
	switch {
	case len(d.Roles)+len(d.Subjects) == 0:
		return []usher.Event{{Kind: usher.EventPolicies}}
	case len(d.Roles)+len(d.Policies) == 0 && len(d.Subjects) == 1:
		return []usher.Event{{Kind: usher.EventSubject, SubjectID: d.Subjects[0].ID}}
	case len(d.Policies)+len(d.Subjects) > 0:
		return []usher.Event{{Kind: usher.EventAll}}
	case len(d.Roles) > maxNamedRoles:
		return []usher.Event{{Kind: usher.EventRoles}}
	}
	for _, role := range d.Roles {
		events = append(events, usher.Event{Kind: usher.EventRoles, RoleID: role.ID})
	}
	return events
}

// parseBus does no I/O.
func parseBus(address, channel string) (connector, error) {
	u, err := url.Parse(address)
	// An "@" after the host means that a password ended it early.
	if err != nil || u.Hostname() == "" || strings.Contains(u.EscapedPath()+u.RawQuery, "@") || strings.Contains(address, "#") || strings.Contains(u.Host, ",") {
		return nil, errBusAddress
	}
	if u.Scheme == "kafka" {
		return parseKafka(u, cmp.Or(channel, "iam.invalidate"))
	}
	switch channel = cmp.Or(channel, "iam:invalidate"); u.Scheme {
	case "redis", "rediss":
		options, err := redis.ParseURL(address)
		if err != nil {
			return nil, errors.New("--bus: the Redis URL has a path or a parameter that is not valid; a channel goes in --bus-channel")
		}
		return func() (usher.Bus, func(), error) {
			client := redis.NewClient(new(*options))
			return redisbus.New(client, redisbus.WithChannel(channel)), func() { _ = client.Close() }, nil
		}, nil
	case "nats":
		return parseNATS(u, channel)
	case "amqp", "amqps":
		return unowned(amqpbus.New(address, amqpbus.WithChannel(channel))), nil
	}
	return nil, errBusAddress
}

func unowned(bus usher.Bus) connector {
	return func() (usher.Bus, func(), error) { return bus, func() {}, nil }
}

func parseNATS(u *url.URL, channel string) (connector, error) {
	if len(u.Path) > 1 || u.RawQuery != "" {
		return nil, errors.New("--bus: a NATS URL has no path or parameters; a channel goes in --bus-channel")
	}
	options := []nats.Option{nats.NoReconnect(), nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})} // Publish returns them
	if password, ok := u.User.Password(); ok {
		options = append(options, nats.UserInfo(u.User.Username(), password))
	} else if u.User != nil {
		options = append(options, nats.Token(u.User.Username()))
	}
	return func() (usher.Bus, func(), error) {
		conn, err := nats.Connect("nats://"+u.Host, options...)
		return natsbus.New(conn, natsbus.WithChannel(channel)), conn.Close, err
	}, nil
}

func parseKafka(u *url.URL, topic string) (connector, error) {
	errKafka := errors.New("--bus: a Kafka URL has no path, and takes only tls=true and, with a user, sasl=plain, scram-sha-256 or " +
		"scram-sha-512; a topic goes in --bus-channel")
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil || len(u.Path) > 1 || query.Has("sasl") != (u.User != nil) {
		return nil, errKafka
	}
	user := u.User.Username()
	password, _ := u.User.Password()
	known := map[string]kgo.Opt{
		"tls=true":           kgo.DialTLS(),
		"sasl=plain":         kgo.SASL(plain.Auth{User: user, Pass: password}.AsMechanism()),
		"sasl=scram-sha-256": kgo.SASL(scram.Auth{User: user, Pass: password}.AsSha256Mechanism()),
		"sasl=scram-sha-512": kgo.SASL(scram.Auth{User: user, Pass: password}.AsSha512Mechanism()),
	}
	var options []kgo.Opt
	for key, values := range query {
		option, ok := known[key+"="+strings.Join(values, ",")]
		if !ok {
			return nil, errKafka
		}
		options = append(options, option)
	}
	return unowned(kafkabus.New([]string{u.Host}, kafkabus.WithChannel(topic), kafkabus.WithClientOptions(options...))), nil
}
