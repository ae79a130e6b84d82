package brokers

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Process is a server of a test's own, on loopback. It is stopped with the test.
type Process struct {
	Addr  string
	Spare string // the port that stood for $SPARE

	t       *testing.T
	command []string
	dir     string
	ready   *regexp.Regexp // in its log
	stop    func()
}

// StartRedis starts a redis-server. In config, $PORT is its port and $SPARE another that is free.
func StartRedis(t *testing.T, config string, args ...string) *Process {
	t.Helper()
	const base = "bind 127.0.0.1\nport $PORT\nsave \"\"\nrepl-diskless-sync-delay 0\n"
	return startProcess(t, "USHER_TEST_REDIS", base+config, "Ready to accept|Sentinel ID", append([]string{"redis-server", "./config"}, args...))
}

// StartNATS starts a nats-server.
func StartNATS(t *testing.T, config string) *Process {
	t.Helper()
	return startProcess(t, "USHER_TEST_NATS", "listen: 127.0.0.1:$PORT\n"+config, "Server is ready", []string{"nats-server", "-c", "config"})
}

func startProcess(t *testing.T, variable, config, ready string, command []string) *Process {
	t.Helper()
	server(t, variable)
	if _, err := exec.LookPath(command[0]); err != nil {
		t.Skip(command[0] + " is not on PATH")
	}
	p := &Process{t: t, command: command, dir: t.TempDir(), stop: func() {}, ready: regexp.MustCompile(ready)}
	t.Cleanup(p.Stop)
	for try := 1; ; try++ { // another program may take a port first
		port := freePort(t)
		p.Addr, p.Spare = "127.0.0.1:"+port, freePort(t)
		text := strings.NewReplacer("$PORT", port, "$SPARE", p.Spare).Replace(config)
		require.NoError(t, os.WriteFile(filepath.Join(p.dir, "config"), []byte(text+"\n"), 0o600))
		err := p.start()
		if err == nil {
			return p
		}
		require.Less(t, try, 3, err)
	}
}

// freePort looks below the ports that systems hand to clients, so that it is still free for a restart.
func freePort(t *testing.T) string {
	for range 100 {
		port := strconv.Itoa(20000 + rand.N(12000))
		if listener, err := net.Listen("tcp", "127.0.0.1:"+port); err == nil {
			require.NoError(t, listener.Close())
			return port
		}
	}
	t.Fatal("no port is free")
	return ""
}

// start reads the log to learn that the server is ready: whatever answers on the port might be another's.
func (p *Process) start() error {
	log, err := os.Create(filepath.Join(p.dir, "log"))
	require.NoError(p.t, err)
	defer log.Close()
	cmd := exec.Command(p.command[0], p.command[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = p.dir, log, log
	require.NoError(p.t, cmd.Start())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = cmd.Wait()
	}()
	p.stop = func() {
		_ = cmd.Process.Kill()
		<-ended
	}
	for timeout := time.After(30 * time.Second); ; {
		text, _ := os.ReadFile(log.Name())
		if p.ready.Match(text) {
			return nil
		}
		select {
		case <-time.After(10 * time.Millisecond):
			continue
		case <-ended:
		case <-timeout:
		}
		p.stop()
		text, _ = os.ReadFile(log.Name())
		return fmt.Errorf("%s did not start:\n%s", p.command[0], text)
	}
}

// Stop kills the server.
func (p *Process) Stop() { p.stop() }

// Restart starts it again after Stop, at the same address.
func (p *Process) Restart() { require.NoError(p.t, p.start()) }
