package amqpbus_test

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http/httptest"
	"net/url"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/usher-authz/usher"
	"github.com/usher-authz/usher/ext/amqpbus"
	"github.com/usher-authz/usher/ext/internal/brokers"
	"github.com/usher-authz/usher/ext/internal/bustest"
)

func TestConformance(t *testing.T) { bustest.Run(t, brokers.AMQP) }

func TestBadSetUpIsAnError(t *testing.T) {
	const server = "amqp://rabbit.invalid"
	bustest.Refuses(t, amqpbus.New(""), "URL is not valid")
	bustest.Refuses(t, amqpbus.New(server, amqpbus.WithTLS(&tls.Config{})), "needs an amqps URL")
	bustest.Refuses(t, amqpbus.New(server, amqpbus.WithChannel("")), "channel")
	bustest.Refuses(t, amqpbus.New(server, amqpbus.WithChannel("amq.mine")), "channel")
	err := amqpbus.New("amqp://user:secret@host:port").Publish(t.Context(), usher.Event{})
	require.NotContains(t, err.Error(), "secret")
}

func TestTLS(t *testing.T) {
	c := brokers.AMQP.New(t)
	web := httptest.NewTLSServer(nil) // for its certificate
	web.Close()
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: web.TLS.Certificates})
	require.NoError(t, err)
	defer listener.Close()
	go forward(listener, c.Addr)
	u, err := url.Parse(os.Getenv("USHER_TEST_AMQP"))
	require.NoError(t, err)
	u.Scheme, u.Host = "amqps", listener.Addr().String()

	config := &tls.Config{RootCAs: x509.NewCertPool()}
	bus := amqpbus.New(u.String(), amqpbus.WithChannel(c.Name), amqpbus.WithTLS(config))
	bustest.Refuses(t, bus, "certificate")

	config.RootCAs.AddCert(web.Certificate())
	s, event := bustest.Live(t, bus), usher.Event{Kind: usher.EventRoles}
	require.NoError(t, bus.Publish(t.Context(), event))
	require.Equal(t, event, s.Next())
	require.Empty(t, config.ServerName, "the user's configuration was changed")
}

func forward(listener net.Listener, target string) {
	pipe := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	for {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		if server, err := net.Dial("tcp", target); err == nil {
			go pipe(client, server)
			go pipe(server, client)
		}
	}
}
