package natsbus_test

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/bustest"
	"github.com/usher-authz/usher/ext/natsbus"
)

func TestConformance(t *testing.T) { bustest.Run(t, brokers.NATS) }

func TestBadSetUpIsAnError(t *testing.T) {
	bustest.Refuses(t, natsbus.New(nil), "connection is nil")
	for _, channel := range []string{"", "a b", "a.*", ">", "a..b", "a\r\n", strings.Repeat("a", 256)} {
		bustest.Refuses(t, natsbus.New(new(nats.Conn), natsbus.WithChannel(channel)), "channel")
	}
}

func TestARefusalIsAnErrorAndStillReachesTheUsersHandler(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	go refuseEverything(listener)
	handled := make(chan error, 2)
	conn, err := nats.Connect(listener.Addr().String(), nats.NoReconnect(),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { handled <- err }))
	require.NoError(t, err)
	defer conn.Close()

	bustest.Refuses(t, natsbus.New(conn), `"iam:invalidate": nats: permissions violation`)
	require.ErrorIs(t, <-handled, nats.ErrPermissionViolation)
}

// refuseEverything plays a server whose user has no permissions.
func refuseEverything(listener net.Listener) {
	conn, err := listener.Accept()
	if err != nil {
		return
	}
	defer conn.Close()
	fmt.Fprint(conn, "INFO {\"max_payload\":1024}\r\n")
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		switch words := strings.Split(lines.Text(), " "); words[0] {
		case "PING":
			fmt.Fprint(conn, "PONG\r\n")
		case "PUB":
			fmt.Fprintf(conn, "-ERR 'Permissions Violation for Publish to %q'\r\n", words[1])
		case "SUB":
			fmt.Fprintf(conn, "-ERR 'Permissions Violation for Subscription to %q'\r\n", words[1])
		}
	}
}
